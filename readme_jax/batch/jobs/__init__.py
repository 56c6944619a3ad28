"""The work for one picture, as an object that can be sent to another process or machine.

A job never raises an error for a picture. It returns a result row, which `--json` prints.
Calling a job reads the picture, signs or verifies it in `work`, and writes the output. Only `work`
needs a CPU core, so the reading and writing can run in other threads.
"""

from dataclasses import replace
from typing import Any, TypeAlias

from readme_jax.batch.jobs.base import CRASHED, Outcome
from readme_jax.batch.jobs.signing import NO_LABEL, NO_RECEIPT, SignJob
from readme_jax.batch.jobs.verifying import VerifyJob

__all__ = [
    "CRASHED",
    "NO_LABEL",
    "NO_RECEIPT",
    "AnyJob",
    "Outcome",
    "SignJob",
    "VerifyJob",
    "with_options",
]

AnyJob: TypeAlias = SignJob | VerifyJob


def with_options(job: AnyJob, **changes: Any) -> Any:
    """Returns a copy of the job with some options changed. The copy has loaded no models yet."""
    options: Any = replace(job.options, **changes)
    return replace(job, options=options)
