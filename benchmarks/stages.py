"""Timing the stages of signing and verifying from outside, so the library carries no timers."""

import sys
import time
from collections import Counter
from collections.abc import Callable
from importlib import import_module
from typing import Any

import jax

STAGES = {
    "decode file": ["files.codec:decode"],
    "resize, colour": ["imaging.view:view_of", "robust.mark.cells:frame_of", "paper.sign:square"],
    "networks": ["networks.backbone:Backbone.encode", "networks.backbone:Backbone.decode"],
    "rehearsal": [
        "robust.mark.choice:faintest",
        "robust.mark.sample:Sample.whole_after",
        "paper.mark:jpeg",
    ],
    "LDPC, ERPA": ["robust.read:decode_message", "paper.mark:error_chances"],
    "compare content": [
        "robust.compare.checks:evidence_of",
        "robust.claim.making:sealed",
        "robust.mark.margin:finest_sealing",
        "paper.claim:summarise",
    ],
    "add the mark": [
        "robust.mark.nudge:Nudger.ahead",
        "robust.mark.nudge:Nudger.change",
        "imaging.change:add_change",
    ],
    "encode, write": ["files.codec:encode", "files.storage:write_file"],
}


class Clock:
    """Wraps each stage's functions. Time in a stage that another called counts for the inner."""

    def __init__(self) -> None:
        self.spent: Counter[str] = Counter()
        self.inner = [0.0]
        self.compilations = 0
        jax.monitoring.register_event_duration_secs_listener(self._heard)
        places = [(stage, *name.split(":")) for stage, names in STAGES.items() for name in names]
        for module in ("signer", "robust.scheme", "paper.scheme", *(place[1] for place in places)):
            import_module(f"readme_jax.{module}")
        for stage, module, name in places:
            owner, _, attribute = name.rpartition(".")
            home = sys.modules[f"readme_jax.{module}"]
            original = vars(getattr(home, owner) if owner else home)[attribute]
            timed = self._timed(stage, original)
            modules = [m for n, m in sys.modules.items() if n.startswith("readme_jax.")]
            for holder in [getattr(home, owner)] if owner else modules:
                if vars(holder).get(attribute) is original:
                    setattr(holder, attribute, timed)

    def measure(self, function: Callable[..., object], *arguments: Any) -> dict[str, float]:
        """Seconds in each stage, in the rest, and in all."""
        self.spent.clear()
        self._timed("the rest", function)(*arguments)
        return {name: self.spent[name] for name in (*STAGES, "the rest")} | {
            "total": self.spent.total()
        }

    def _timed(self, stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any, **options: Any) -> Any:
            self.inner.append(0.0)
            started = time.perf_counter()
            try:
                return function(*arguments, **options)
            finally:
                elapsed = time.perf_counter() - started
                self.spent[stage] += elapsed - self.inner.pop()  # type: ignore[assignment]
                self.inner[-1] += elapsed

        return timed

    def _heard(self, event: str, duration_secs: float, **_: Any) -> None:
        self.compilations += event.endswith("backend_compile_duration")
