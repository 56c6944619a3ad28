"""Choosing between CUDA and the CPU, and opening an onnxruntime session on either."""

import contextlib
import ctypes
import io
import logging
import math
import os
import re
import sys
from functools import cache
from pathlib import Path
from typing import Any, Literal, TypeAlias

from readme_jax.errors import ReadmeError, reason
from readme_jax.schemes import SCHEMES, SchemeName

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # onnxruntime reads this as it is imported
import onnxruntime

Device: TypeAlias = Literal["auto", "cpu", "cuda"]
CUDA = "CUDAExecutionProvider"
CUDA_OPTIONS = {
    # The default search spends seconds on each new input shape.
    "cudnn_conv_algo_search": "HEURISTIC",
    "use_tf32": "0",  # TF32 is too coarse for a mark of a fraction of a grey level
}
INSTALL_HINT = (
    "install the `cuda` extra (pip install 'onnxruntime-gpu[cuda,cudnn]') and a CUDA 13 driver"
)
FATAL_ONLY = 4  # onnxruntime's log level that hides all but fatal errors
CGROUP_LIST = Path("/proc/self/cgroup")
CGROUP_ROOT = Path("/sys/fs/cgroup")

log = logging.getLogger("readme_jax")


@cache
def gpu_count() -> int:
    """Returns the number of NVIDIA GPUs, from the driver, which needs no CUDA library to answer."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return 0
    count = ctypes.c_int(0)
    failed = driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count))
    return 0 if failed else count.value


@cache
def _cuda_process() -> int:
    """Returns the id of the process that first used CUDA. A forked child inherits this value."""
    return os.getpid()


def open_session(model: bytes, device: str, threads: int) -> Any:
    """Opens an onnxruntime session on `device`, which is `cpu` or `cuda`.

    If CUDA cannot start, this raises an error rather than falling back to the CPU.
    """
    if device == "cuda" and os.getpid() != _cuda_process():
        raise RuntimeError(
            "CUDA does not survive a fork; start workers with `spawn`, or use the device `cpu`"
        )
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = FATAL_ONLY
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    providers = [(CUDA, CUDA_OPTIONS)] if device == "cuda" else ["CPUExecutionProvider"]
    session = onnxruntime.InferenceSession(model, options, providers, enable_fallback=0)
    if device == "cuda" and CUDA not in session.get_providers():
        raise RuntimeError("the CUDA provider did not start")
    return session


@cache
def cuda_failure() -> str | None:
    """Returns why CUDA cannot be used, or None if it can.

    It runs one convolution as a test, because cuDNN is loaded only when the first one runs.
    """
    import numpy as np
    from onnx import parser

    if CUDA not in onnxruntime.get_available_providers():
        return "this build of onnxruntime has no CUDA provider"
    probe = parser.parse_model(
        '<ir_version: 8, opset_import: ["": 18]>'
        "probe (float[1,1,3,3] x) => (float[1,1,1,1] y) { y = Conv(x, x) }"
    )
    onnxruntime.set_default_logger_severity(FATAL_ONLY)
    printed = io.StringIO()
    try:
        with contextlib.redirect_stdout(printed):  # onnxruntime's prints would corrupt `--json`
            onnxruntime.preload_dlls()
            session = open_session(probe.SerializeToString(), "cuda", 1)
            session.run(None, {"x": np.ones((1, 1, 3, 3), np.float32)})
    except Exception as error:  # onnxruntime's errors share no base class
        # onnxruntime prints the name of a missing library, but leaves it out of the exception.
        missing = re.search(r"Failed to load .{1,160}", printed.getvalue())
        return f"{reason(error)}; {missing[0]}" if missing else reason(error)
    return None


@cache
def choose_device(wanted: str, scheme: SchemeName | None = None) -> str:
    """Returns `cpu` or `cuda`. It is cached, so that the warning about a broken GPU comes once.

    Args:
        wanted: `auto`, `cpu` or `cuda`.
        scheme: the scheme whose networks will run. `auto` uses a GPU only if that makes it faster.
    """
    if wanted not in ("auto", "cpu", "cuda"):
        raise ReadmeError(f"there is no device {wanted!r}; choose 'auto', 'cpu' or 'cuda'")
    if wanted == "cpu" or (wanted == "auto" and scheme and not SCHEMES[scheme].gains_from_gpu):
        return "cpu"
    if not gpu_count():
        if wanted == "cuda":
            raise ReadmeError("CUDA was asked for, but no NVIDIA GPU was found; use --device cpu")
        return "cpu"
    if (cause := cuda_failure()) is None:
        return "cuda"
    if wanted == "cuda":
        raise ReadmeError(f"CUDA was asked for, but cannot start ({cause}); {INSTALL_HINT}")
    log.warning(
        "a GPU is there but CUDA cannot start (%s), so the CPU is used; %s", cause, INSTALL_HINT
    )
    return "cpu"


def usable_cores() -> int:
    """Counts the cores that this process may run on, within any container's quota of CPU time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *map(math.ceil, _cpu_quotas(CGROUP_LIST, CGROUP_ROOT))])


@cache
def _cpu_quotas(listing: Path, root: Path) -> tuple[float, ...]:
    """Returns the CPU quota, in cores, of each Linux control group that holds this process.

    Every folder from the group's own up to the root is read, because a container may see its own
    group as the root.
    """
    quotas = []
    with contextlib.suppress(OSError, ValueError):
        for line in listing.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                group = Path(name.lstrip("/"))
                mount = root / "cpu" if controllers else root
                quotas += [_quota_in(mount / folder) for folder in (group, *group.parents)]
    return tuple(quota for quota in quotas if quota > 0)


def _quota_in(group: Path) -> float:
    """Returns one control group's CPU quota in cores, or 0 or less if it has none.

    It reads the files of cgroup version 2, or else those of version 1.
    """
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError, ZeroDivisionError):
            quota, period = " ".join((group / name).read_text() for name in names).split()
            return int(quota) / int(period)
    return 0
