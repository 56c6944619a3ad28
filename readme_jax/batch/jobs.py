"""The work for one picture, as an object that can be sent to another process or machine.

A job never raises an error for a picture. It returns a row, the one that `--json` prints. Calling a
job reads the picture, has `work` done on it, and writes the output. Only `work` needs a CPU core.
"""

import os
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from cryptography.hazmat.primitives import serialization

from readme_jax.batch import locations
from readme_jax.batch.exclusions import matching_patterns
from readme_jax.batch.maps import draw_map
from readme_jax.batch.receipts import Receipt, Receipts, Settings
from readme_jax.batch.rows import Fault, Row, SignRow, VerifyRow, fields_of
from readme_jax.batch.shards import Fields
from readme_jax.batch.tasks import Task
from readme_jax.batch.versions import Hashes, VersionNotes
from readme_jax.errors import (
    NEEDS_MEMORY,
    InternalFailure,
    KeyFailure,
    PictureError,
    ReadmeError,
    Refusal,
    StorageFailure,
    is_out_of_memory,
    reason,
)
from readme_jax.files.codec import decode, encode
from readme_jax.files.names import format_named, format_of
from readme_jax.files.storage import HEAD_BYTES, AlreadyExists
from readme_jax.hashing import sha256
from readme_jax.keys.external import ExternalKey
from readme_jax.keys.files import private_key, refuse_key_text
from readme_jax.keys.keyring import Keyring
from readme_jax.networks.device import Device
from readme_jax.options import SignOptions, VerifyOptions
from readme_jax.records.places import is_url
from readme_jax.records.store import Store, relative_path
from readme_jax.results import Verdict
from readme_jax.schemes import scheme_of
from readme_jax.signer import Signer
from readme_jax.urls import without_credentials
from readme_jax.verifier import Verifier

CRASHED = "crashed its worker, or used up the memory"
NO_RECEIPT = "no receipt shows that it is this input, signed with this key and these options"
NOT_IN_A_SHARD = "it is not in a shard, so --caption-from and --id-from do not apply to it"


class Outcome(NamedTuple):
    """The result of the work on one picture in memory."""

    row: Any
    data: bytes | None = None  # the signed file, or the map
    retry: bool = False  # it failed, but the picture is not at fault, so another run may succeed


Work: TypeAlias = Callable[[Task], Outcome]
# Returns a context manager to put around the work on one picture. It may refuse it by raising.
Watch: TypeAlias = Callable[[Task], AbstractContextManager[Any]]


def message_for(task: Task, error: Exception) -> str:
    """Returns the one line that a row's `error` holds."""
    if is_out_of_memory(error):
        return f"{task.name} {NEEDS_MEMORY}; try a lower --jobs"
    if isinstance(error, ReadmeError):
        return f"{task.name} {error}" if isinstance(error, Refusal) else str(error)
    return f"{task.name} met an unexpected {type(error).__name__}: {reason(error)}"


def _blames_picture(error: Exception) -> bool:
    """Returns whether the picture itself is at fault, so that another run would fail on it too."""
    return isinstance(error, PictureError | Refusal) and not isinstance(error, StorageFailure)


def _fault_of(error: Exception) -> Fault:
    """Returns whose failure this is, or None if it concerns only this picture or its arguments."""
    for fault in (KeyFailure, StorageFailure, InternalFailure):
        if isinstance(error, fault):
            return fault
    return None if isinstance(error, ReadmeError) else InternalFailure


def _in_memory(task: Task) -> Task:
    """Returns the task with its picture read."""
    if task.data is not None:
        return task
    data, version = locations.read_picture(task.path)
    return replace(task, data=data, version=version)


@dataclass(kw_only=True)
class Job:
    """What signing and verifying share."""

    column: str | Sequence[str] | None = None  # the column or columns of pictures, in Parquet
    # Where a shard keeps each picture's caption and id.
    caption_from: str | None = None
    id_from: str | None = None
    excluded: tuple[str, ...] = ()  # patterns for the members of a shard that are left alone
    watch: Watch = nullcontext
    # Those of `excluded` that have matched a member so far, so that the rest can get a warning.
    matched_exclusions: set[str] = field(default_factory=set)

    def __call__(self, task: Task, work: Work | None = None) -> Any:
        """Returns the picture's row. If `work` is given, it is called in place of `self.work`."""
        started = time.perf_counter()
        try:
            row = self._run(task, work or self.work)
        except Exception as error:  # one bad file never stops the rest
            row = self.failure_from(task, error)
        # Work that ran elsewhere keeps its own time, as ours includes the wait for a free core.
        return row if work and row.seconds else _timed(row, started)

    def run_all(self, tasks: list[Task]) -> list[Row]:
        return [self(task) for task in tasks]

    def work(self, task: Task) -> Outcome:
        """Signs or verifies the task's `data`, and touches no output."""
        started = time.perf_counter()
        try:
            with self.watch(task):
                outcome = self._work(task, task.data or b"")
        except Exception as error:
            row = self.failure_from(task, error)
            outcome = Outcome(row, retry=not _blames_picture(error))
        return outcome._replace(row=_timed(outcome.row, started))

    def load(self) -> str:
        """Loads the keys and the models, and returns the name of the device that they run on."""
        raise NotImplementedError

    def failure(self, task: Task, message: str) -> Any:
        """Returns the row of a picture that failed."""
        raise NotImplementedError

    def failure_from(self, task: Task, error: Exception) -> Any:
        """Returns the row of a picture that failed with this exception."""
        row = self.failure(task, without_credentials(message_for(task, error)))
        return replace(row, fault=_fault_of(error))

    def exclusions_of(self, member: str) -> list[str]:
        """Returns the `--exclude` patterns that match the name of a shard's member."""
        patterns = matching_patterns(member, self.excluded)
        self.matched_exclusions.update(patterns)
        return patterns

    def shard_choices(self) -> list[Any]:
        """Returns every argument that `ShardWork.selection` depends on, as JSON can hold them."""
        return [self.column, self.excluded, self.caption_from, self.id_from]

    def shard_fields(self) -> Fields:
        """Returns where a shard keeps its pictures, captions and ids."""
        columns = [self.column] if isinstance(self.column, str) else self.column or ()
        sources = {"caption": self.caption_from, "id": self.id_from}
        words = tuple((option, field) for option, field in sources.items() if field is not None)
        return Fields(tuple(dict.fromkeys(columns)), words)

    def _run(self, task: Task, work: Work) -> Row:
        raise NotImplementedError

    def _work(self, task: Task, data: bytes) -> Outcome:
        raise NotImplementedError


def _timed(row: Row, started: float) -> Row:
    return replace(row, seconds=round(time.perf_counter() - started, 6))


def _for_schemes(device: Device, schemes: Any) -> Device:
    """Returns the device to use, which is the CPU if `auto` was asked for and no key is `paper`.

    The robust scheme spends only a tenth of its time in networks, so it gains more from a process
    on each core than from sharing a GPU.
    """
    return "cpu" if device == "auto" and "paper" not in schemes else device


@dataclass
class SignJob(Job):
    key: bytes | str | ExternalKey = field(repr=False)  # a PEM key's bytes, or its path
    options: SignOptions
    force: bool = False
    strip: bool = False
    dry_run: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.key, str):
            refuse_key_text(self.key)  # now, before the job is sent to any worker
        for option, field_name in self.shard_fields().words:
            if not (isinstance(field_name, str) and field_name):
                raise ReadmeError(f"--{option}-from needs the name of a column or an extension")
            if not self.options.makes_record:
                raise ReadmeError(f"--{option}-from needs --c2pa or --records")

    @cached_property
    def signer(self) -> Signer:
        key = self._opened_key()
        options = replace(self.options, device=self._device_for(key))
        if self.dry_run and options.records and not self._store:
            # A dry run must not create the store. Embedded records need the same checks.
            options = replace(options, records=None, c2pa=True)
        return Signer(key, **options.chosen())

    @cached_property
    def _store(self) -> Store | None:
        """The store of records, or None if there is none or a dry run would have to make it."""
        place = self.options.records
        if place is None or (
            self.dry_run and not is_url(str(place)) and not os.path.lexists(place)
        ):
            return None
        return Store(place)

    @cached_property
    def settings(self) -> Settings:
        return Settings(self.signer, self.options, self.strip)

    def wanted_device(self) -> Device:
        try:
            return self._device_for(self._opened_key())
        except ReadmeError:  # the key's file may exist only on a cluster's workers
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
        """Returns the row of a picture that was not signed in this run."""
        receipt = receipt or Receipt()
        return SignRow(
            path=task.shown_path,
            member=task.member,
            status=status,
            output=task.output,
            scheme=self.signer.scheme,
            key_id=self.signer.key_id,
            device=self.signer.device,
            format_version=receipt.format_version,
            mark_id=receipt.mark_id,
            record=self.record_of(receipt),
            seconds=0.0,
        )

    def failure(self, task: Task, message: str) -> SignRow:
        return replace(self.row(task, "error"), output=None, error=message)

    def planned(self, task: Task) -> SignRow:
        """Returns a dry run's row, which is an error if the output's format cannot be written."""
        try:
            head = locations.read_head(task.path) if task.data is None else task.data[:HEAD_BYTES]
            input_format = format_of(head)
        except Refusal as error:
            return self.failure_from(task, error)
        try:
            format_named(task.format or input_format)
        except ReadmeError as error:
            return self.failure(task, f"{task.name} needs --format: {error}")
        return self.row(task, "planned")

    def record_of(self, receipt: Receipt) -> Path | str | None:
        """Returns the path or URL of the record that a receipt names."""
        store = self._store if receipt.record else None
        return store.location(str(receipt.mark_id)) if store else None

    def first_without_record(self, receipts: Iterable[Receipt]) -> Receipt | None:
        """Returns the first receipt that names a record which the store no longer holds."""
        by_id = {str(receipt.mark_id): receipt for receipt in receipts if receipt.record}
        if not by_id:
            return None
        missing = self._store.first_missing(by_id) if self._store else next(iter(by_id))
        return None if missing is None else by_id[missing]

    def receipt_of(self, row: SignRow, origin: str = "") -> Receipt:
        record = relative_path(str(row.mark_id)) if row.record else None
        return Receipt(origin, row.format_version, row.mark_id, record, row.member)

    def in_memory(self, task: Task) -> Outcome:
        """Signs the picture, and writes nothing."""
        try:
            return self.work(_in_memory(task))
        except ReadmeError as error:
            return Outcome(self.failure_from(task, error))

    def wrote(self, path: str, task: Task | None) -> bool:
        """Returns whether a file is an output of an earlier run, as its receipt shows.

        Args:
            task: the one whose output has this path, if any. Version 0.1's receipts can be found
                only with the input.
        """
        with suppress(ReadmeError):
            data, output = locations.read_if_there(path) or (b"", locations.Existing())
            output_hash = sha256(data)
            receipts = Receipts(path, read_only=self.dry_run)
            if receipts.of_output("signed", output_hash, output.labels):
                return True
            if task:
                hashes = Hashes(sha256(_in_memory(task).data or b""), output_hash)
                return self._receipt(task, hashes, output) is not None
        return False

    def prepare(self, task: Task) -> locations.Existing | None:
        """Makes the checks that come before any reading, and returns the existing output if any."""
        output = str(task.output)
        if task.error:
            raise ReadmeError(task.error)
        self.signer_for(task)
        locations.check_bucket(output)
        if task.new:
            return None
        # A plan has compared every input with every output, but a Ray dataset has no plan.
        if task.data is None and locations.same(task.path, output):
            raise ReadmeError(f"{output} is an input; an output never replaces one")
        # If the store denies us an answer, the conditional write still protects an existing file.
        return locations.existing(output, denial_means_missing=True)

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
        if task.new:
            raise ReadmeError(f"{output} was written by another run meanwhile, and {why}")
        if not self.force:
            raise ReadmeError(f"{output} already exists, and {why}; --force replaces it")

    def _work(self, task: Task, data: bytes) -> Outcome:
        signer = self.signer_for(task)
        signed = signer.sign_bytes(data, format=task.format, strip=self.strip, name=task.name)
        if task.member is None and self.shard_fields().words:
            signed = replace(signed, notices=(*signed.notices, NOT_IN_A_SHARD))
        place: dict[str, Any] = {
            "path": task.shown_path,
            "member": task.member,
            "output": task.output,
        }
        return Outcome(SignRow(status="signed", **place, **fields_of(signed)), signed.data)

    def _run(self, task: Task, work: Work) -> SignRow:
        existing = self.prepare(task)
        if existing:
            hashes = VersionNotes(task, self.receipts_for(task)).recall(existing)
            task = task if hashes else _in_memory(task)
            if row := self._skipped(task, hashes, existing) if hashes else self._compared(task):
                return row
        if self.dry_run:
            return self.planned(task)
        task = _in_memory(task)
        outcome = work(task)
        signed: SignRow = outcome.row
        if outcome.data is not None:
            try:
                self._write(task, signed, outcome.data, replace=bool(existing))
            except AlreadyExists:  # another run, or an earlier try at this task, was quicker
                if row := self._compared(task):
                    return row
                self._write(task, signed, outcome.data, replace=self.force and not task.new)
        return signed

    def _write(self, task: Task, row: SignRow, data: bytes, replace: bool) -> None:
        """Writes the signed picture with its receipt, and a note of versions if it needs one."""
        source_hash, receipts = sha256(task.data or b""), self.receipts_for(task)
        receipt = self.receipt_of(row, self._settings_for(task).origin(source_hash, task.format))
        if not task.is_remote:
            receipts.write_with(data, "signed", receipt, replace)
            return
        notes, hashes = VersionNotes(task, receipts), Hashes(source_hash, sha256(data))
        # If the output's version can be predicted, the note goes along in the same request.
        predicted = None
        if receipts.is_label:
            predicted = locations.store_for(receipts.output).predicted_version(data)
        labels = notes.labels(hashes, task.version, predicted) if predicted else None
        version = receipts.write_with(data, "signed", receipt, replace, labels)
        if not predicted or version != predicted:
            notes.keep(hashes, task.version, version)

    def _settings_for(self, task: Task) -> Settings:
        return self.settings.including(dict(task.words))

    def _receipt(self, task: Task, hashes: Hashes, output: locations.Existing) -> Receipt | None:
        return self.receipts_for(task).of_signing(
            hashes.source, hashes.output, output.labels, self._settings_for(task), task.format
        )

    def _compared(self, task: Task) -> SignRow | None:
        """Reads and hashes the existing output, and then answers as `_skipped` does."""
        found = locations.read_if_there(str(task.output))
        if found is None:
            self.check_replaceable(task, "it cannot be read", equals_input=False)
            return None
        data, output = found
        return self._skipped(task, Hashes(sha256(task.data or b""), sha256(data)), output)

    def _skipped(self, task: Task, hashes: Hashes, output: locations.Existing) -> SignRow | None:
        """Returns the row for an output that is done, or None if the output may be replaced.

        Raises:
            ReadmeError: if it is not done, and may not be replaced.
        """
        why = NO_RECEIPT
        if receipt := self._receipt(task, hashes, output):
            if not self.first_without_record([receipt]):
                return self.row(task, "skipped", receipt)
            why = f"its record is not in {self.options.records}"
        self.check_replaceable(task, why, hashes.output == hashes.source)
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
        place: dict[str, Any] = {"path": task.shown_path, "member": task.member}
        return VerifyRow(verdict=Verdict.ERROR, error=message, seconds=0.0, **place)

    def wrote(self, path: str, task: Task | None) -> bool:
        """Returns whether a file is a map from an earlier run, as its receipt shows."""
        with suppress(ReadmeError):
            data, output = locations.read_if_there(path) or (b"", locations.Existing())
            return bool(Receipts(path).of_output("map", sha256(data), output.labels))
        return False

    def with_map(self, task: Task, outcome: Outcome) -> VerifyRow:
        """Writes the map, if one was drawn. The verdict stands even if that fails."""
        row: VerifyRow = outcome.row
        if outcome.data is None:
            return row
        output, may_replace = str(task.output), self.force and not task.new
        try:
            if task.error:
                raise ReadmeError(task.error)
            if not self.force and locations.existing(output, denial_means_missing=True):
                raise ReadmeError(f"{output} already exists; --force replaces it")
            if task.among_inputs:  # the receipt keeps a later run from taking it for an input
                Receipts(output).write_with(outcome.data, "map", Receipt(), may_replace)
            else:
                locations.write(output, outcome.data, may_replace)
        except Exception as error:
            return replace(row, error=message_for(task, error), fault=_fault_of(error))
        return replace(row, map=output)

    def _run(self, task: Task, work: Work) -> VerifyRow:
        if task.error and not task.output:
            raise ReadmeError(task.error)
        return self.with_map(task, work(_in_memory(task)))

    def _work(self, task: Task, data: bytes) -> Outcome:
        result = self.verifier.verify(data, name=task.name)
        row = VerifyRow(path=task.shown_path, member=task.member, **fields_of(result))
        if not (task.output and result.key_id):  # a map is drawn only if a key vouches
            return Outcome(row)
        try:
            return Outcome(row, encode(draw_map(decode(data), result), str(task.format))[0])
        except Exception as error:  # a failure to draw the map does not change the verdict
            return Outcome(replace(row, error=message_for(task, error)))


AnyJob: TypeAlias = SignJob | VerifyJob


def with_options(job: AnyJob, **changes: Any) -> Any:
    """Returns a copy of the job with some options changed. The copy has loaded no models yet."""
    options: Any = replace(job.options, **changes)
    return replace(job, options=options)
