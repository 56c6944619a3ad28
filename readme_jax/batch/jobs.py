"""The work for one picture, as an object that can be sent to another process or machine.

A job never raises for a picture. It gives a row, the one that `--json` prints. Calling a job reads
the picture, has `work` done on it, and writes the output. Only `work` needs a core to itself.
"""

import os
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from cryptography.hazmat.primitives import serialization

from readme_jax.batch import locations
from readme_jax.batch.maps import draw_map
from readme_jax.batch.plan import Task
from readme_jax.batch.receipts import Receipt, Receipts, Settings
from readme_jax.batch.rows import Row, SignRow, VerifyRow, fields_of
from readme_jax.errors import (
    NEEDS_MEMORY,
    PictureError,
    ReadmeError,
    Refusal,
    StorageFailure,
    is_out_of_memory,
    reason,
)
from readme_jax.files.codec import decode, encode
from readme_jax.files.storage import AlreadyExists
from readme_jax.hashing import sha256
from readme_jax.keys.external import ExternalKey
from readme_jax.keys.files import private_key, refuse_key_text
from readme_jax.keys.keyring import Keyring
from readme_jax.networks.device import Device
from readme_jax.options import SignOptions, VerifyOptions
from readme_jax.records.places import is_url
from readme_jax.results import Verdict
from readme_jax.schemes import scheme_of
from readme_jax.signer import Signer
from readme_jax.verifier import Verifier

CRASHED = "crashed its worker, or used up the memory"
NO_RECEIPT = "no receipt shows that it is this input, signed with this key and these options"


class Outcome(NamedTuple):
    """What the work on a picture in memory gave."""

    row: Any
    data: bytes | None = None  # the signed file, or the map
    retry: bool = False  # it failed, but the picture is not at fault, so another run may succeed


Work: TypeAlias = Callable[[Task], Outcome]
# Surrounds the work on each picture, and may refuse one by raising.
Watch: TypeAlias = Callable[[Task], AbstractContextManager[Any]]


def message_for(task: Task, error: Exception) -> str:
    if is_out_of_memory(error):
        return f"{task.name} {NEEDS_MEMORY}; try a lower --jobs"
    if isinstance(error, ReadmeError):
        return f"{task.name} {error}" if isinstance(error, Refusal) else str(error)
    return f"{task.name} met an unexpected {type(error).__name__}: {reason(error)}"


def _blames_picture(error: Exception) -> bool:
    """Returns whether the picture itself is at fault, so that another run would fail on it too."""
    return isinstance(error, PictureError | Refusal) and not isinstance(error, StorageFailure)


def _in_memory(task: Task) -> Task:
    return replace(task, data=locations.read_picture(task.path)) if task.data is None else task


@dataclass(kw_only=True)
class Job:
    """What signing and verifying share."""

    column: str | None = None  # of pictures, in a Parquet shard
    excluded: tuple[str, ...] = ()  # patterns for the members of a shard that are left alone
    watch: Watch = nullcontext

    def __call__(self, task: Task, work: Work | None = None) -> Any:
        """Gives the picture's row. `work` stands in for the method, to run it somewhere else."""
        started = time.perf_counter()
        try:
            row = self._run(task, work or self.work)
        except Exception as error:  # one bad file never stops the rest
            row = self.failure(task, message_for(task, error))
        # With the work elsewhere, the clock here would also count the wait for a free core.
        return row if work and row.seconds else _timed(row, started)

    def work(self, task: Task) -> Outcome:
        """Signs or verifies the task's `data`, and touches no output."""
        started = time.perf_counter()
        try:
            with self.watch(task):
                outcome = self._work(task, task.data or b"")
        except Exception as error:
            row = self.failure(task, message_for(task, error))
            outcome = Outcome(row, retry=not _blames_picture(error))
        return outcome._replace(row=_timed(outcome.row, started))

    def load(self) -> str:
        """Loads the keys and the models, and gives the device."""
        raise NotImplementedError

    def failure(self, task: Task, message: str) -> Any:
        raise NotImplementedError

    def _run(self, task: Task, work: Work) -> Row:
        raise NotImplementedError

    def _work(self, task: Task, data: bytes) -> Outcome:
        raise NotImplementedError


def _timed(row: Row, started: float) -> Row:
    return replace(row, seconds=round(time.perf_counter() - started, 6))


def _for_schemes(device: Device, schemes: Any) -> Device:
    """`robust` spends a tenth of its time in networks, so processes on the CPU beat a GPU."""
    return "cpu" if device == "auto" and "paper" not in schemes else device


@dataclass
class SignJob(Job):
    key: bytes | str | ExternalKey = field(repr=False)  # bytes are PEM, and text is a path
    options: SignOptions
    force: bool = False
    strip: bool = False
    dry_run: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.key, str):
            refuse_key_text(self.key)  # here, or it would travel to every worker first

    @cached_property
    def signer(self) -> Signer:
        key = self._opened_key()
        options = replace(self.options, device=self._device_for(key))
        store = options.records
        if self.dry_run and store and not is_url(str(store)) and not os.path.lexists(store):
            options = replace(options, records=None, c2pa=True)  # the same checks, but no folder
        return Signer(key, **options.chosen())

    @cached_property
    def settings(self) -> Settings:
        return Settings(self.signer, self.options, self.strip)

    def wanted_device(self) -> Device:
        try:
            return self._device_for(self._opened_key())
        except ReadmeError:  # only a cluster's workers may have the key's file
            return _for_schemes(self.options.device, ())

    def _device_for(self, key: Any) -> Device:
        return _for_schemes(self.options.device, [scheme_of(key)])

    def _opened_key(self) -> Any:
        if isinstance(self.key, bytes):
            return serialization.load_pem_private_key(self.key, None)
        return private_key(self.key)

    def load(self) -> str:
        return self.signer.device

    def signer_for(self, task: Task) -> Signer:
        words: dict[str, Any] = dict(task.words)
        try:
            return self.signer.with_options(**words) if words else self.signer
        except ReadmeError as error:
            raise ReadmeError(f"{task.name}: {error}") from None

    def receipts_for(self, task: Task) -> Receipts:
        return Receipts(str(task.output), task.single, self.dry_run)

    def row(self, task: Task, status: Any, receipt: Receipt | None = None) -> SignRow:
        """Gives the row of a picture on which no work was done."""
        receipt = receipt or Receipt()
        return SignRow(
            path=task.path,
            member=task.member,
            status=status,
            output=task.output,
            scheme=self.signer.scheme,
            key_id=self.signer.key_id,
            device=self.signer.device,
            format_version=receipt.format_version,
            mark_id=receipt.mark_id,
            record=Path(str(self.options.records), receipt.record) if receipt.record else None,
            seconds=0.0,
        )

    def failure(self, task: Task, message: str) -> SignRow:
        return replace(self.row(task, "error"), output=None, error=message)

    def receipt_of(self, row: SignRow, origin: str = "") -> Receipt:
        record = os.path.relpath(row.record, str(self.options.records)) if row.record else None
        return Receipt(origin, row.format_version, row.mark_id, record, row.member)

    def in_memory(self, task: Task) -> Outcome:
        """Signs the picture, and writes nothing."""
        try:
            return self.work(_in_memory(task))
        except ReadmeError as error:
            return Outcome(self.failure(task, message_for(task, error)))

    def wrote(self, path: str, task: Task | None) -> bool:
        """Whether the file is an output of an earlier run. `task` is the one whose name it has."""
        with suppress(ReadmeError):
            data = locations.read_if_there(path) or b""
            if Receipts(path, read_only=self.dry_run).of_output("signed", data):
                return True
            return bool(task and self._receipt(_in_memory(task), data))  # as version 0.1 filed it
        return False

    def check_apart(self, task: Task) -> None:
        """The plan checks this for all inputs at once, but a Ray dataset has no plan."""
        if task.data is None and locations.same(task.path, str(task.output)):
            raise ReadmeError(f"{task.output} is an input; an output never replaces one")

    def check_replaceable(self, task: Task, why: str, equals_input: bool) -> None:
        """Raises an error unless an output that is in the way may be replaced."""
        output = str(task.output)
        if equals_input and is_url(task.path) and is_url(output):
            # One object can be reached both as `https://…` and as `s3://…`.
            stores = {str(locations.identity(url)).partition(":")[0] for url in (task.path, output)}
            if len(stores) > 1:
                raise ReadmeError(
                    f"{output} may be its input by another URL, so it is not replaced"
                )
        if not self.force:
            raise ReadmeError(f"{output} already exists, and {why}; --force replaces it")

    def _work(self, task: Task, data: bytes) -> Outcome:
        signer = self.signer_for(task)
        signed = signer.sign_bytes(data, format=task.format, strip=self.strip, name=task.name)
        place: dict[str, Any] = {"path": task.path, "member": task.member, "output": task.output}
        return Outcome(SignRow(status="signed", **place, **fields_of(signed)), signed.data)

    def _run(self, task: Task, work: Work) -> SignRow:
        if task.error:
            raise ReadmeError(task.error)
        self.check_apart(task)
        self.signer_for(task)
        if self.dry_run and task.new and is_url(task.path) and locations.exists(task.path):
            return self.row(task, "planned")  # which saves the download
        task = _in_memory(task)
        if not task.new and (done := self._done(task)):
            return done
        if self.dry_run:
            return self.row(task, "planned")
        row, data, _ = work(task)
        if data is not None:
            origin = self._settings_for(task).origin(sha256(task.data or b""), task.format)
            receipt = self.receipt_of(row, origin)
            try:
                self.receipts_for(task).write_with(data, "signed", receipt, self.force)
            except AlreadyExists:  # another worker, or this task's first try, was quicker
                if done := self._done(task):
                    return done
                raise
        return row

    def _settings_for(self, task: Task) -> Settings:
        return self.settings.including(dict(task.words))

    def _receipt(self, task: Task, existing: bytes) -> Receipt | None:
        settings = self._settings_for(task)
        return self.receipts_for(task).of_signing(task.data or b"", existing, settings, task.format)

    def _done(self, task: Task) -> SignRow | None:
        """Gives the row for an output that is done, or None if the output may be written."""
        existing, why = locations.read_if_there(str(task.output)), NO_RECEIPT
        if existing is None:
            return None
        if receipt := self._receipt(task, existing):
            row = self.row(task, "skipped", receipt)
            if row.record is None or row.record.exists():
                return row
            why = f"its record is not in {self.options.records}"
        self.check_replaceable(task, why, existing == task.data)
        return None


@dataclass
class VerifyJob(Job):
    keys: Keyring
    options: VerifyOptions
    force: bool = False

    @cached_property
    def verifier(self) -> Verifier:
        options = replace(self.options, device=self.wanted_device())
        return Verifier(self.keys, **options.chosen())

    def wanted_device(self) -> Device:
        return _for_schemes(self.options.device, self.keys.by_scheme)

    def load(self) -> str:
        return self.verifier.device

    def failure(self, task: Task, message: str) -> VerifyRow:
        place: dict[str, Any] = {"path": task.path, "member": task.member}
        return VerifyRow(verdict=Verdict.ERROR, error=message, seconds=0.0, **place)

    def wrote(self, path: str, task: Task | None) -> bool:
        """Whether the file is a map from an earlier run."""
        with suppress(ReadmeError):
            return bool(Receipts(path).of_output("map", locations.read_if_there(path) or b""))
        return False

    def with_map(self, task: Task, outcome: Outcome) -> VerifyRow:
        """Writes the map, if one was drawn. The verdict stands even if that fails."""
        row: VerifyRow = outcome.row
        if outcome.data is None:
            return row
        output = str(task.output)
        try:
            if task.error:
                raise ReadmeError(task.error)
            if not self.force and locations.exists(output):
                raise ReadmeError(f"{output} already exists; --force replaces it")
            if task.among_inputs:  # so that no later run verifies it
                Receipts(output).write_with(outcome.data, "map", Receipt(), self.force)
            else:
                locations.write(output, outcome.data, self.force)
        except Exception as error:
            return replace(row, error=message_for(task, error))
        return replace(row, map=output)

    def _run(self, task: Task, work: Work) -> VerifyRow:
        if task.error and not task.output:
            raise ReadmeError(task.error)
        return self.with_map(task, work(_in_memory(task)))

    def _work(self, task: Task, data: bytes) -> Outcome:
        result = self.verifier.verify(data, name=task.name)
        row = VerifyRow(path=task.path, member=task.member, **fields_of(result))
        if not (task.output and result.key_id):  # nothing is drawn that no key vouches for
            return Outcome(row)
        try:
            return Outcome(row, encode(draw_map(decode(data), result), str(task.format))[0])
        except Exception as error:  # the verdict stands
            return Outcome(replace(row, error=message_for(task, error)))


AnyJob: TypeAlias = SignJob | VerifyJob


def with_options(job: AnyJob, **changes: Any) -> Any:
    """Returns a copy of the job with some options changed. The copy has loaded no models yet."""
    options: Any = replace(job.options, **changes)
    return replace(job, options=options)
