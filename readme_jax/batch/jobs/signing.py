"""The job that signs one picture, unless a receipt shows that it is already done."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives import serialization

from readme_jax.batch import locations
from readme_jax.batch.jobs.base import (
    Job,
    Outcome,
    Work,
    device_for_schemes,
    with_data,
)
from readme_jax.batch.receipts import Receipt, Receipts, Settings
from readme_jax.batch.rows import SignRow, fields_of
from readme_jax.batch.tasks import Task
from readme_jax.batch.versions import Hashes, VersionNotes
from readme_jax.errors import (
    ReadmeError,
    Refusal,
)
from readme_jax.files.names import format_named, format_of
from readme_jax.files.storage import HEAD_BYTES, AlreadyExists
from readme_jax.hashing import sha256
from readme_jax.keys.external import ExternalKey
from readme_jax.keys.files import private_key, refuse_key_text
from readme_jax.networks.device import Device
from readme_jax.options import SignOptions
from readme_jax.records.places import is_url
from readme_jax.records.store import Store, relative_path
from readme_jax.schemes import scheme_of
from readme_jax.signer import Signer
from readme_jax.urls import without_credentials

NO_LABEL = (
    "an earlier version signed the output, and wrote no AI label in its XMP; --force signs it again"
)
NO_RECEIPT = "no receipt shows that it is this input, signed with this key and these options"
NOT_IN_A_SHARD = "it is not in a shard, so --caption-from and --id-from do not apply to it"


@dataclass
class SignJob(Job):
    """Signs pictures. The key is opened and the models are loaded on first use."""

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
            # A dry run must not create the folder of C2PA records. Asking for embedded records
            # instead validates the same options, and creates nothing.
            options = replace(options, records=None, c2pa=True)
        return Signer(key, **options.chosen())

    @cached_property
    def _store(self) -> Store | None:
        """The store of C2PA records, or None if none is used or a dry run finds it missing."""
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
            return device_for_schemes(self.options.device, ())

    def _device_for(self, key: Any) -> Device:
        return device_for_schemes(self.options.device, [scheme_of(key)])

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

    def needs_label(self, task: Task) -> bool:
        """Returns whether the task's output must be labelled as made or edited by AI."""
        return self.signer_for(task).options.label is not None

    def receipts_for(self, task: Task) -> Receipts:
        return Receipts(str(task.output), task.single, self.dry_run)

    def row(self, task: Task, status: Any, receipt: Receipt | None = None) -> SignRow:
        """Returns the row of a picture that was not signed in this run."""
        receipt = receipt or Receipt()
        return SignRow(
            path=task.shown_path,
            member=task.member,
            status=status,
            output=task.shown_output,
            scheme=self.signer.scheme,
            key_id=self.signer.key_id,
            device=self.signer.device,
            format_version=receipt.format_version,
            mark_id=receipt.mark_id,
            record=self.record_of(receipt),
            seconds=0.0,
        )

    def failure(self, task: Task, message: str) -> SignRow:
        return replace(self.row(task, "error"), output=None, error=without_credentials(message))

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

    def receipt_of(self, row: SignRow, origin: str = "", labelled: bool = False) -> Receipt:
        record = relative_path(str(row.mark_id)) if row.record else None
        return Receipt(
            origin, row.format_version, row.mark_id, record, row.member, labelled=labelled or None
        )

    def in_memory(self, task: Task) -> Outcome:
        """Reads and signs the picture, and returns the signed bytes without writing an output."""
        try:
            return self.work(with_data(task))
        except ReadmeError as error:
            return Outcome(self.failure_from(task, error))

    def wrote(self, path: str, task: Task | None) -> bool:
        """Returns whether a file is an output of an earlier run, as its receipt shows.

        Args:
            task: the task that would write to `path`, if any. It is needed to find a receipt from
                version 0.1, whose lookup key includes the input's hash.
        """
        if Task(path).is_shard:
            # Finding a shard's receipt means reading all of it, so that is left to `task`, which
            # fails if there is none. With `force`, it would replace the shard instead.
            if task is None or self.force or locations.same(task.path, path):
                return False
            return locations.same(str(task.output), path)
        with suppress(ReadmeError):
            if task and task.output == path and is_url(path) and self._is_noted_output(task):
                return True
            data, output = locations.read_if_there(path) or (b"", locations.Existing())
            output_hash = sha256(data)
            receipts = Receipts(path, read_only=self.dry_run)
            if receipts.of_output("signed", output_hash, output.labels):
                return True
            if task:
                hashes = Hashes(sha256(with_data(task).data or b""), output_hash)
                return self._receipt(task, hashes, output) is not None
        return False

    def _is_noted_output(self, task: Task) -> bool:
        """Returns whether an output's version shows that we wrote it, which saves its download."""
        receipts = self.receipts_for(task)
        output = locations.existing(str(task.output))
        hashes = output and VersionNotes(task, receipts).recall(output)
        if not (output and hashes):
            return False
        return bool(receipts.of_output("signed", hashes.output, output.labels))

    def prepare(self, task: Task) -> locations.Existing | None:
        """Makes the checks that come before any reading, and returns the existing output if any."""
        output = str(task.output)
        if task.error:
            raise ReadmeError(task.error)
        self.signer_for(task)
        locations.check_bucket(output)
        if task.new:
            return None
        # The command has already checked that no output is an input, but tasks from a Ray dataset
        # skip that check, so it is repeated here.
        if task.data is None and locations.same(task.path, output):
            raise ReadmeError(f"{output} is an input; an output never replaces one")
        # If a bucket denies this lookup, the output is treated as missing. That is safe, because
        # the later write refuses to overwrite a file that does exist.
        return locations.existing(output, denial_means_missing=True)

    def check_replaceable(self, task: Task, why: str, equals_input: bool) -> None:
        """Raises an error unless the task's existing output may be replaced.

        Args:
            why: the reason that the output cannot be skipped as done, for the error message.
            equals_input: whether the existing output has the same bytes as the input.
        """
        output = str(task.output)
        if equals_input and is_url(task.path) and is_url(output):
            # It may be the input itself, as one object has both an `https://` and an `s3://` URL.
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
            "output": task.shown_output,
        }
        return Outcome(SignRow(status="signed", **place, **fields_of(signed)), signed.data)

    def _run(self, task: Task, work: Work) -> SignRow:
        existing = self.prepare(task)
        if existing:
            hashes = VersionNotes(task, self.receipts_for(task)).recall(existing)
            task = task if hashes else with_data(task)
            if row := self._skipped(task, hashes, existing) if hashes else self._compared(task):
                return row
        if self.dry_run:
            return self.planned(task)
        task = with_data(task)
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
        """Writes the signed picture, and the receipt that lets a later run skip it.

        If the input or output is in a bucket, it also notes which hashes go with their versions
        (ETags), so that a later run need not download them.
        """
        source_hash, receipts = sha256(task.data or b""), self.receipts_for(task)
        origin = self._settings_for(task).origin(source_hash, task.format)
        receipt = self.receipt_of(row, origin, labelled=self.needs_label(task))
        if not task.is_remote:
            receipts.write_with(data, "signed", receipt, replace)
            return
        notes, hashes = VersionNotes(task, receipts), Hashes(source_hash, sha256(data))
        # If the output's ETag can be predicted, both files' hashes and ETags are stored in the
        # output's own metadata, which saves a separate request.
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
        """Hashes the existing output, to find out whether an earlier run signed this input into it.

        If so, it returns a `skipped` row. If not, it returns None when the output may be replaced,
        and otherwise raises `ReadmeError`.
        """
        found = locations.read_if_there(str(task.output))
        if found is None:
            self.check_replaceable(task, "it cannot be read", equals_input=False)
            return None
        data, output = found
        return self._skipped(task, Hashes(sha256(task.data or b""), sha256(data)), output)

    def _skipped(self, task: Task, hashes: Hashes, output: locations.Existing) -> SignRow | None:
        """Returns a `skipped` row if a receipt shows that this input was already signed as asked.

        Otherwise it returns None, and the caller signs the picture and replaces the output.

        Raises:
            ReadmeError: if the picture needs signing, but the existing output may not be replaced.
        """
        why = NO_RECEIPT
        if receipt := self._receipt(task, hashes, output):
            if self.first_without_record([receipt]):
                why = f"its record is not in {self.options.records}"
            elif receipt.labelled or not self.needs_label(task):
                return self.row(task, "skipped", receipt)
            elif not self.force:
                return replace(self.row(task, "skipped", receipt), notices=(NO_LABEL,))
        self.check_replaceable(task, why, hashes.output == hashes.source)
        return None
