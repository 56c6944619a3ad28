"""The arguments of `bench`, and its report."""

import json
from collections.abc import Iterator
from itertools import count
from typing import Any

import click

from readme_jax import __version__
from readme_jax.cli import terminal
from readme_jax.cli.options import choice, flag, number
from readme_jax.cli.startup import importing

ROW = "{:>9} {:>9} {:>9}  {:<11} {}"


@click.command(short_help="Time signing and verifying on this machine.")
@click.argument("photos", metavar="[PHOTO]...", nargs=-1)
@choice("--scheme", "robust paper", "robust", "The scheme to time.")
@choice("--device", "auto cpu cuda", "auto", "Where the networks run.")
@number("--jobs", 1, 4096, None, "Cores for the rate; all by default.")
@flag("--json", "Print one JSON object.")
def bench(
    photos: tuple[str, ...], scheme: Any, device: Any, jobs: int | None, **flags: bool
) -> int:
    """Time signing and verifying your own photos as they are, or a built-in picture.

    It needs no key, and writes no file. On a GPU, it also checks that the GPU and the CPU read
    each other's marks.

    \b
    Examples:
      readme-jax bench
      readme-jax bench shoot/*.jpg --json
    """
    with importing():
        from readme_jax.bench import Measured, run

    rows = count()

    def show(measured: Measured) -> None:
        if flags["json"]:
            return
        if not next(rows):
            print(ROW.format("sign ms", "verify ms", "floor ms", "size", "picture"))
        times = (f"{1000 * t.total:.1f}" for t in (measured.sign, measured.verify, measured.floor))
        size = "{}×{}".format(*measured.size)
        print(ROW.format(*times, size, terminal.plain(measured.path)), flush=True)

    report = {"version": __version__} | run(photos, scheme, device, jobs, show)
    print(json.dumps(report) if flags["json"] else "\n".join(_summary(report)))
    for error in report["errors"]:
        terminal.complain(error)
    if report["devices_agree"] is False:
        terminal.complain("the GPU and the CPU do not read each other's marks; use --device cpu")
        return 1
    return 2 if report["errors"] else 0


def _summary(report: dict[str, Any]) -> Iterator[str]:
    if (timed := len(report["pictures"])) > 1:
        for label, field in (("median", "median_ms"), ("95th percentile", "p95_ms")):
            times = (f"{report[work][field]:.1f}" for work in ("sign", "verify", "floor"))
            yield ROW.format(*times, f"{label} of these {timed}", "").rstrip()
    yield "\nEach time is for one warm core. The floor is decoding a file and saving it again."
    for work, title in (("sign", "Signing"), ("verify", "Verifying")):
        yield f"\n{title}, with {report[work]['in_networks']:.0%} of it in the networks:"
        yield from (f"{share:>9.0%}  {name}" for name, share in report[work]["stages"].items())
    yield f"\nWith --jobs {report['jobs']}, it signs {report['signed_per_second']:.2f} a second."
    if report["devices_agree"]:
        yield "The GPU and the CPU read each other's marks."
    yield "readme-jax {version}, the {scheme} scheme, on the {0}".format(
        "GPU" if report["device"] == "cuda" else "CPU", **report
    )
    yield "{processor}, {cores} core(s), {system}, Python {python}".format(**report["machine"])
