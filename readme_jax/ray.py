"""Stages for a Ray Dataset of file names. Needs the `ray` extra.

Every worker must see the files under the same paths.
"""

import os
from pathlib import Path
from typing import Any

from readme_jax.batch.cluster import Worker, in_pool
from readme_jax.batch.columns import columns_of
from readme_jax.batch.jobs import SignJob, VerifyJob
from readme_jax.batch.plan import Task
from readme_jax.batch.rows import PATH_FIELDS, SignRow, VerifyRow
from readme_jax.files.names import BY_EXTENSION
from readme_jax.files.storage import StrPath
from readme_jax.interface import Strength
from readme_jax.keys.files import private_key, private_pem
from readme_jax.keys.lists import Keys, keyring_of
from readme_jax.networks.device import Device
from readme_jax.records.places import from_anywhere
from readme_jax.results import Basis, Source
from readme_jax.schemes import PrivateKey

__all__ = ["sign_dataset", "verify_dataset"]


def sign_dataset(
    dataset: Any,
    key: PrivateKey | StrPath,
    *,
    workers: int | None = None,
    force: bool = False,
    strip: bool = False,
    strength: Strength = "normal",
    keep_size: bool = False,
    source: Source | None = None,
    records: StrPath | None = None,
    c2pa: bool = False,
    creator: str | None = None,
    caption: str | None = None,
    certificate: StrPath | None = None,
    model: StrPath | None = None,
    device: Device = "auto",
) -> Any:
    """Signs each row's `path` into its `output`, and adds the fields of `sign --json` as columns.

    An output that is already done is `skipped`, so the stage is safe to retry and to run again.

    Args:
        key: a path, which each worker reads from its own disk; or a key, which travels through
            Ray's object store.
        workers: the size of the pool; by default it grows to fill the cluster.
    """
    is_path = isinstance(key, str | os.PathLike)
    sent = os.path.abspath(str(key)) if is_path else private_pem(private_key(key))
    options = {
        "strength": strength,
        "keep_size": keep_size,
        "source": source,
        "records": from_anywhere("records", records),
        "c2pa": c2pa,
        "creator": creator,
        "caption": caption,
        "certificate": from_anywhere("certificate", certificate),
        **_placed(model, device),
    }
    return in_pool(dataset, _Stage, SignJob(sent, options, force, strip), workers, "pyarrow")


def verify_dataset(
    dataset: Any,
    keys: Keys,
    *,
    workers: int | None = None,
    quick: bool = False,
    require: Basis | str = Basis.SUMMARY,
    records: StrPath | None = None,
    model: StrPath | None = None,
    device: Device = "auto",
) -> Any:
    """Verifies each row's `path`, and adds the fields of `verify --json` as columns."""
    options = {"quick": quick, "require": require, "records": from_anywhere("records", records)}
    job = VerifyJob(keyring_of(keys), options | _placed(model, device))
    return in_pool(dataset, _Stage, job, workers, "pyarrow")


def _placed(model: StrPath | None, device: Device) -> dict[str, Any]:
    return {"model": model and os.path.abspath(model), "device": device}


class _Stage(Worker):
    def __call__(self, table: Any) -> Any:
        tasks = [Task(str(path)) for path in table["path"].to_pylist()]
        if isinstance(self.job, SignJob):
            tasks = list(map(_to_output, tasks, table["output"].to_pylist()))
        row_type = SignRow if isinstance(self.job, SignJob) else VerifyRow
        for name, column in columns_of([self.job(task) for task in tasks], row_type).items():
            if name not in PATH_FIELDS:
                table = table.select([n for n in table.column_names if n != name])
                table = table.append_column(name, column)
        return table


def _to_output(task: Task, output: str | None) -> Task:
    if name := BY_EXTENSION.get(Path(output or "").suffix.lower()):
        return Task(task.path, output, name)
    return Task(task.path, error=f"{task.path} has an output, {output}, that names no format")
