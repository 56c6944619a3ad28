"""The job that verifies one picture, and draws a map of its changes if that was asked for."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from readme_jax.batch import locations
from readme_jax.batch.jobs.base import (
    Job,
    Outcome,
    Work,
    device_for_schemes,
    fault_of,
    message_for,
    with_data,
)
from readme_jax.batch.maps import draw_map
from readme_jax.batch.receipts import Receipt, Receipts
from readme_jax.batch.rows import VerifyRow, fields_of
from readme_jax.batch.tasks import Task
from readme_jax.errors import (
    ReadmeError,
)
from readme_jax.files.codec import decode, encode
from readme_jax.hashing import sha256
from readme_jax.keys.keyring import Keyring
from readme_jax.networks.device import Device
from readme_jax.options import VerifyOptions
from readme_jax.results import Verdict
from readme_jax.urls import without_credentials
from readme_jax.verifier import Verifier


@dataclass
class VerifyJob(Job):
    """Verifies pictures. The models are loaded on first use."""

    keys: Keyring
    options: VerifyOptions
    force: bool = False

    @cached_property
    def verifier(self) -> Verifier:
        options = replace(self.options, device=self.wanted_device())
        return Verifier(self.keys, **options.chosen())

    def wanted_device(self) -> Device:
        return device_for_schemes(self.options.device, self.keys.by_scheme)

    def load(self) -> str:
        return self.verifier.device

    def failure(self, task: Task, message: str) -> VerifyRow:
        place: dict[str, Any] = {"path": task.shown_path, "member": task.member}
        error = without_credentials(message)
        return VerifyRow(verdict=Verdict.ERROR, error=error, seconds=0.0, **place)

    def wrote(self, path: str, task: Task | None) -> bool:
        """Returns whether a file is a change map that an earlier run wrote, by its receipt."""
        if Task(path).is_shard:
            return False
        with suppress(ReadmeError):
            data, output = locations.read_if_there(path) or (b"", locations.Existing())
            return bool(Receipts(path).of_output("map", sha256(data), output.labels))
        return False

    def with_map(self, task: Task, outcome: Outcome) -> VerifyRow:
        """Writes the change map, if any, and returns the row. A failed write keeps the verdict."""
        row: VerifyRow = outcome.row
        if outcome.data is None:
            return row
        output, may_replace = str(task.output), self.force and not task.new
        try:
            if task.error:
                raise ReadmeError(task.error)
            if not self.force and locations.existing(output, denial_means_missing=True):
                raise ReadmeError(f"{output} already exists; --force replaces it")
            if task.among_inputs:  # a receipt stops a later run from verifying the map itself
                Receipts(output).write_with(outcome.data, "map", Receipt(), may_replace)
            else:
                locations.write(output, outcome.data, may_replace)
        except Exception as error:
            message = without_credentials(message_for(task, error))
            return replace(row, error=message, fault=fault_of(error))
        return replace(row, map=task.shown_output)

    def _run(self, task: Task, work: Work) -> VerifyRow:
        if task.error and not task.output:
            raise ReadmeError(task.error)
        return self.with_map(task, work(with_data(task)))

    def _work(self, task: Task, data: bytes) -> Outcome:
        result = self.verifier.verify(data, name=task.name)
        row = VerifyRow(path=task.shown_path, member=task.member, **fields_of(result))
        if not (task.output and result.key_id):  # a change map needs a valid signature
            return Outcome(row)
        try:
            return Outcome(row, encode(draw_map(decode(data), result), str(task.format))[0])
        except Exception as error:  # a failure to draw the map does not change the verdict
            return Outcome(replace(row, error=message_for(task, error)))
