"""Signing one shard as a whole: skipping it if it is done, or else writing it with its receipt."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, BinaryIO

from readme_jax.batch import locations
from readme_jax.batch.jobs import NO_RECEIPT, SignJob
from readme_jax.batch.receipts import Receipt, hash_of
from readme_jax.batch.rows import Row, SpooledRows
from readme_jax.batch.shard_work import ShardWork
from readme_jax.batch.shards import is_tar
from readme_jax.batch.tasks import Task
from readme_jax.batch.versions import Hashes, VersionNotes
from readme_jax.errors import naming
from readme_jax.files.storage import AlreadyExists
from readme_jax.records.places import is_url


class ShardSigning:
    """The steps for one shard. `work` signs the pictures in it."""

    def __init__(self, job: SignJob, work: ShardWork, task: Task) -> None:
        self._job, self._work, self._task, self._output = job, work, task, str(task.output)
        self._receipts = job.receipts_for(task)
        self._notes = VersionNotes(task, self._receipts, job.shard_choices())

    def run(self) -> Iterable[Row]:
        """Returns a row for each of the shard's pictures, once its output is in place."""
        job, task = self._job, self._task
        existing = job.prepare(task)
        known = self._notes.recall(existing) if existing else None
        if known and (rows := self._skipped(known)):
            return rows
        if job.dry_run and not existing and is_url(task.path) and locations.exists(task.path):
            return [job.row(task, "planned")]  # one row for the shard, which saves its download
        with locations.opened_with_version(task.path) as (file, version):
            source = Hashes(hash_of(file), b"", self._work.selection(task, file))
            if existing and not known and (rows := self._compared(source, version)):
                return rows
            if job.dry_run:
                return self._work.plan(job, task, file)
            try:
                return self._write(file, source, version, replace=bool(existing))
            except AlreadyExists:  # another run finished it first
                if rows := self._compared(source, version):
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
                # A shard with no pictures gets one blank receipt, to show that it was done.
                lambda: map(self._receipt_of, rows) if rows.count else [Receipt()],
            )
        self._notes.keep(hashes, version, draft.version)
        return rows

    def _compared(self, source: Hashes, version: str | None) -> SpooledRows | None:
        """Reads and hashes the existing output, and then answers as `_skipped` does."""
        with (
            naming(self._output),
            locations.opened_with_version(self._output) as (output, output_version),
        ):
            hashes = source._replace(output=hash_of(output))
        rows = self._skipped(hashes)
        if rows and not self._job.dry_run:
            self._notes.keep(hashes, version, output_version)
        return rows

    def _skipped(self, hashes: Hashes) -> SpooledRows | None:
        """Returns the rows of a shard that is done, or None if its output may be replaced.

        Raises:
            ReadmeError: if it is not done, and its output may not be replaced.
        """
        job, why, rows = self._job, NO_RECEIPT, SpooledRows()
        job.matched_exclusions.update((hashes.selection or {}).get("exclude", ()))
        receipts = list(self._receipts.of_shard(self._origin(hashes), hashes.output))
        has_names = is_tar(locations.name_of(self._task.path))
        lost = job.first_without_record(receipts)
        for receipt in receipts:
            picture = replace(self._task, member=receipt.member or "")
            if receipt is lost:
                why = f"the record of {picture.member} is not in {job.options.records}"
                break
            # A tar's picture that could not be signed may have been excluded since.
            if receipt.member is None or (has_names and job.exclusions_of(receipt.member)):
                continue
            if receipt.error:
                rows.add(job.failure(picture, f"{picture.name} {receipt.error}"))
            else:
                rows.add(job.row(picture, "skipped", receipt))
        else:
            if receipts:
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
