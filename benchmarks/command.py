"""Running the installed command, as a user would."""

import json
import os
import subprocess
import sys
import sysconfig
import tempfile
import time
import tomllib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

COMMAND = str(Path(sysconfig.get_path("scripts"), "readme-jax"))
# A child inherits its parent's peak memory as its own, so a small process stands between them.
MEASURE = """
import resource, subprocess, sys
code = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(code)
"""


def records(*arguments: object) -> list[dict[str, Any]]:
    done = subprocess.run([COMMAND, *map(str, arguments), "--json"], capture_output=True, text=True)
    if not done.stdout:
        raise SystemExit(done.stderr)
    return [json.loads(line) for line in done.stdout.splitlines()]


def keys(folder: Path, scheme: str, name: str = "") -> tuple[Path, Path]:
    stem = folder / f"{scheme}{name}"
    if not stem.with_suffix(".key").exists():
        arguments = [COMMAND, "keygen", str(stem), "--scheme", scheme]
        subprocess.run(arguments, check=True, capture_output=True)
    return stem.with_suffix(".key"), stem.with_suffix(".pub")


def program(checkout: Path) -> list[object]:
    """What the script that an install of this checkout makes would run."""
    project = tomllib.loads((checkout / "pyproject.toml").read_text("utf-8"))["project"]
    module, name = project["scripts"]["readme-jax"].split(":")
    return [sys.executable, "-P", "-c", f"from {module} import {name}; raise SystemExit({name}())"]


def cost(
    *arguments: object, tree: Path | None = None, statuses: Sequence[int] = (0,)
) -> tuple[float, float]:
    """Seconds and peak megabytes, of the largest process. `tree` is another checkout to run."""
    environment = os.environ | ({"PYTHONPATH": str(tree.resolve())} if tree else {})
    started = time.perf_counter()
    line = [
        sys.executable,
        "-S",
        "-c",
        MEASURE,
        *map(str, (*(program(tree) if tree else [COMMAND]), *arguments)),
    ]
    done = subprocess.run(line, capture_output=True, text=True, env=environment)
    if done.returncode not in statuses:
        raise SystemExit(f"the command failed: {done.stderr}")
    return time.perf_counter() - started, int(done.stdout) / (
        1e6 if sys.platform == "darwin" else 1e3
    )


class Times(NamedTuple):
    seconds: float
    cpu_seconds: float  # of every process, workers included


def times(lines: Sequence[Sequence[object]], **changed: str) -> Times:
    """Runs them all at once, with these changes to the environment."""
    import resource  # which Windows lacks

    environment = os.environ | changed
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryFile("w+", errors="replace") as errors:
        start = partial(subprocess.Popen, env=environment, stdout=subprocess.DEVNULL, stderr=errors)
        before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
        running = [start(list(map(str, line))) for line in lines]
        statuses = [process.wait() for process in running]
        seconds, after = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN)
        if any(statuses):
            errors.seek(0)
            raise SystemExit(f"{lines} failed: {errors.read()}")
    return Times(seconds, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)


def use_cores(cores: list[int]) -> None:
    """For this thread, and all that it starts. Only Linux can."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores)


def all_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))
