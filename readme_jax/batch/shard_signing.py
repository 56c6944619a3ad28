"""Signing one shard as a whole: skipping it if it is done, or else writing it with its receipt."""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any, BinaryIO

from readme_jax.batch import locations
from readme_jax.batch.jobs import NO_LABEL, NO_RECEIPT, SignJob
from readme_jax.batch.receipts import Receipt, hash_of
from readme_jax.batch.rows import Row, SpooledRows
from readme_jax.batch.shard_work import ShardWork
from readme_jax.batch.shards import is_tar
from readme_jax.batch.tasks import Task
from readme_jax.batch.versions import Hashes, VersionNotes
from readme_jax.errors import ReadmeError, naming
from readme_jax.files.storage import AlreadyExists
from readme_jax.hashing import sha256
from readme_jax.records.places import is_url

# Written in the first line of a shard's receipts. A shard without it was signed by version 0.3 or
# earlier, and is checked for those versions' bugs (see `audit.py`).
EDITION = 2


class ShardSigning:
    """Decides whether one shard needs signing, and writes it. `work` signs the pictures in it."""

    def __init__(self, job: SignJob, work: ShardWork, task: Task) -> None:
        self._job, self._work, self._task, self._output = job, work, task, str(task.output)
        self._receipts = job.receipts_for(task)
        self._notes = VersionNotes(task, self._receipts, job.shard_choices())

    def run(self) -> Iterable[Row]:
        """Returns a row for each of the shard's pictures, once its output is in place."""
        job, task = self._job, self._task
        existing = job.prepare(task)
        known = self._notes.recall(existing) if existing else None
        if known:
            receipts = self._receipts_of(known)
            if (faults := self._known_faults(known, receipts)) is None:
                # The shard has not been checked for older versions' bugs. That check reads the
                # input and the output, so their cached hashes cannot save the download.
                known = None
            elif rows := self._skipped(known, receipts, faults):
                return rows
        if job.dry_run and not existing and is_url(task.path) and locations.exists(task.path):
            return [job.row(task, "planned")]  # one row for the shard, which saves its download
        with locations.opened_with_version(task.path) as (file, version):
            source = Hashes(hash_of(file), b"", self._work.selection(task, file))
            if existing and not known and (rows := self._compared(file, source, version)):
                return rows
            if job.dry_run:
                return self._work.plan(job, task, file)
            try:
                return self._write(file, source, version, replace=bool(existing))
            except AlreadyExists:  # another run finished it first
                if rows := self._compared(file, source, version):
                    return rows
                raise

    def _write(self, file: BinaryIO, source: Hashes, version: str | None, replace: bool) -> Any:
        """Writes the receipt and then the signed shard, and returns the rows."""
        with locations.drafting(self._output, replace) as draft:
            rows = self._work.sign(self._job, self._task, file, draft.file)
            hashes = source._replace(output=hash_of(draft.file))
            self._receipts.write_for_shard(
                self._origin(hashes),
                hashes.output,
                lambda: chain([Receipt(edition=EDITION)], map(self._receipt_of, rows)),
            )
        self._notes.keep(hashes, version, draft.version)
        return rows

    def _compared(self, file: BinaryIO, source: Hashes, version: str | None) -> SpooledRows | None:
        """Hashes the existing output, to find out whether an earlier run signed this shard into it.

        If so, it returns the pictures' rows. If not, it returns None when the output may be
        replaced, and otherwise raises `ReadmeError`.
        """
        with (
            naming(self._output),
            locations.opened_with_version(self._output) as (output, output_version),
        ):
            hashes = source._replace(output=hash_of(output))
            receipts = self._receipts_of(hashes)
            if (faults := self._known_faults(hashes, receipts)) is None:
                faults = self._work.left_undone(self._task, file, output)
                self._remember_faults(hashes, faults)
        rows = self._skipped(hashes, receipts, faults)
        if rows and not self._job.dry_run:
            self._notes.keep(hashes, version, output_version)
        return rows

    def _receipts_of(self, hashes: Hashes) -> list[Receipt]:
        return list(self._receipts.of_shard(self._origin(hashes), hashes.output))

    def _known_faults(self, hashes: Hashes, receipts: list[Receipt]) -> list[str] | None:
        """Returns what an earlier version got wrong in the output, or None if not yet checked."""
        if not receipts or receipts[0].edition:
            return []
        with suppress(ValueError, TypeError):
            return list(json.loads(self._receipts.note(self._faults_key(hashes), for_shard=True)))
        return None

    def _remember_faults(self, hashes: Hashes, faults: list[str]) -> None:
        """Caches the bugs that were found in an older version's output, next to its receipt.

        A failed write is ignored, since the next run can check the output again.
        """
        if not self._job.dry_run:
            with suppress(ReadmeError):
                text = json.dumps(faults).encode()
                self._receipts.keep_note(self._faults_key(hashes), text, for_shard=True)

    def _faults_key(self, hashes: Hashes) -> str:
        choices = json.dumps(["faults", self._job.shard_choices()])
        return sha256(hashes.source, hashes.output, choices.encode()).hex()

    def _skipped(
        self, hashes: Hashes, receipts: list[Receipt], faults: list[str]
    ) -> SpooledRows | None:
        """Returns the rows of a shard that is done, or None if its output may be replaced.

        `faults` are the mistakes that an earlier version made in the output. Each gets an error
        row, unless `--force` is set, in which case the shard is signed again.

        Raises:
            ReadmeError: if it is not done, and its output may not be replaced.
        """
        job, why, rows = self._job, NO_RECEIPT, SpooledRows()
        job.matched_exclusions.update((hashes.selection or {}).get("exclude", ()))
        has_names = is_tar(locations.name_of(self._task.path))
        lost = job.first_without_record(receipts)
        lacks_labels = bool(receipts) and not receipts[0].edition and job.needs_label(self._task)
        notices = (NO_LABEL,) if lacks_labels else ()
        for receipt in receipts:
            picture = replace(self._task, member=receipt.member or "")
            if receipt is lost:
                why = f"the record of {picture.member} is not in {job.options.records}"
                break
            # Skip the header line, and any picture that `--exclude` now matches. The user may have
            # excluded a picture after an earlier run failed to sign it.
            if receipt.member is None or (has_names and job.exclusions_of(receipt.member)):
                continue
            if receipt.error:
                rows.add(job.failure(picture, f"{picture.name} {receipt.error}"))
            else:
                rows.add(replace(job.row(picture, "skipped", receipt), notices=notices))
                # Only the shard's first row carries the notices.
                notices = ()
        else:
            for fault in faults:
                message = f"{self._output} was signed by an earlier version, and {fault}"
                rows.add(job.failure(self._task, message))
            if receipts and not (job.force and (faults or lacks_labels)):
                return rows
        job.check_replaceable(self._task, why, hashes.output == hashes.source)
        return None

    def _origin(self, hashes: Hashes) -> str:
        choices = dict(self._task.words) | (hashes.selection or {})
        return self._job.settings.including(choices).origin(hashes.source, None)

    def _receipt_of(self, row: Any) -> Receipt:
        """Returns a picture's receipt. Its error omits the shard's path, which may change."""
        name = Task(row.path, member=row.member).name
        error = row.error and row.error.removeprefix(name).strip()
        return replace(self._job.receipt_of(row), error=error)
