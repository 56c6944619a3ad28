"""Tables, intervals and plots that every benchmark prints and saves."""

import json
import platform
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import binomtest


class Report:
    """Prints Markdown tables as they come, and keeps them in NAME.md and NAME.json."""

    def __init__(self, folder: Path, name: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.stem, self.text = folder / name, ""
        self.data: dict[str, Any] = {"machine": platform.platform()}

    def table(self, title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        lines = [header, ["---"] * len(header), *rows]
        text = f"\n## {title}\n\n" + "".join(f"| {' | '.join(map(_cell, r))} |\n" for r in lines)
        print(text, end="", flush=True)
        self.text += text
        self.data[title] = [dict(zip(header, row, strict=True)) for row in rows]
        self.stem.with_suffix(".md").write_text(self.text, "utf-8", "backslashreplace")
        self.stem.with_suffix(".json").write_text(json.dumps(self.data, indent=1, default=float))

    def bars(
        self,
        labels: Sequence[str],
        series: dict[str, Sequence[float]],
        unit: str,
        log: bool = False,
    ) -> None:
        figure, axes = _figure(9, 1.5 + 0.2 * len(labels) * (1 + len(series)))
        height = 0.8 / len(series)
        for index, (name, values) in enumerate(series.items()):
            axes.barh(np.arange(len(labels)) + index * height, values, height, label=name, log=log)
        axes.set_yticks(np.arange(len(labels)) + 0.4 - height / 2, labels)
        axes.invert_yaxis()
        axes.set_xlabel(unit)
        self._save(figure)

    def lines(
        self, labels: Sequence[str], series: dict[str, Sequence[float]], x: str, y: str
    ) -> None:
        figure, axes = _figure(8, 4.5)
        for index, (name, values) in enumerate(series.items()):
            style = "-" if index < len(series) / 2 else "--"
            axes.plot(
                labels, values, style, marker="os^"[index % 3], color=f"C{index % 3}", label=name
            )
        axes.set(xlabel=x, ylabel=y)
        self._save(figure)

    def _save(self, figure: Any) -> None:
        figure.legend(loc="outside upper center", ncols=3, frameon=False)
        figure.savefig(self.stem.with_suffix(".png"), dpi=100)


def _figure(width: float, height: float) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure((width, height), layout="constrained")
    return figure, figure.subplots()


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 100 else f"{value:.2f}"
    return "".join(c if c.isprintable() and c != "|" else "?" for c in str(value))


def share(outcomes: Sequence[Any]) -> str:
    return (
        f"{np.mean(outcomes):.1%} ({int(np.sum(outcomes))}/{len(outcomes)})"
        if len(outcomes)
        else "–"
    )


def interval(outcomes: Sequence[Any]) -> str:
    """A percentage with its 95% Wilson interval."""
    low, high = binomtest(int(np.sum(outcomes)), len(outcomes)).proportion_ci(method="wilson")
    return f"{100 * np.mean(outcomes):.1f} ({100 * low:.1f}–{100 * high:.1f})"
