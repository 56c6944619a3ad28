"""Stages for a Ray Dataset of paths, URLs, shards or pictures' bytes. Needs the `ray` extra.

Every worker must see the files under the same paths.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from readme_jax.batch import cluster, locations
from readme_jax.batch.jobs import AnyJob, Outcome, SignJob, VerifyJob
from readme_jax.batch.outputs import to_named_output
from readme_jax.batch.rows import PATH_FIELDS, Row, SignRow, VerifyRow, arrow_columns
from readme_jax.batch.shards.columns import Column, columns_of, picture_columns
from readme_jax.batch.shards.parquet import MAX_BATCH_ROWS
from readme_jax.batch.tasks import Task
from readme_jax.errors import ReadmeError, naming
from readme_jax.files.storage import StrPath
from readme_jax.interface import Strength
from readme_jax.keys.external import ExternalKey
from readme_jax.keys.files import private_key, private_pem
from readme_jax.keys.lists import Keys, keyring_of
from readme_jax.networks.device import Device
from readme_jax.options import NEED_RECORD, WORDS, SignOptions, VerifyOptions
from readme_jax.results import Basis, Source
from readme_jax.schemes import PrivateKey

# pyarrow is imported after `cluster`, whose import error tells the user which extra to install if
# Ray and pyarrow are missing.
import pyarrow as pa  # isort: skip

__all__ = ["sign_dataset", "verify_dataset"]

PREFIX = "readme_jax_"  # goes in front of a field's name if the dataset has a column of that name
# Fields that were added after version 0.2. They never replace a dataset's column of the same name,
# since a program written for that version would lose the column.
NEW_FIELDS = ("member", "seconds", "note_codes", "trace_score", "traced_outline", "bit_accuracy")


def sign_dataset(
    dataset: Any,
    key: PrivateKey | ExternalKey | StrPath,
    *,
    column: str | Sequence[str] | None = None,
    workers: int | None = None,
    force: bool = False,
    strip: bool = False,
    strength: Strength = "normal",
    quality: int | str | None = None,
    keep_size: bool = False,
    source: Source | None = None,
    generator: str | None = None,
    generator_version: str | None = None,
    records: StrPath | None = None,
    c2pa: bool = False,
    creator: str | None = None,
    caption: str | None = None,
    id: str | None = None,
    caption_column: str | None = None,
    creator_column: str | None = None,
    id_column: str | None = None,
    source_column: str | None = None,
    generator_column: str | None = None,
    generator_version_column: str | None = None,
    caption_from: str | None = None,
    id_from: str | None = None,
    certificate: StrPath | None = None,
    model: StrPath | None = None,
    device: Device = "auto",
) -> Any:
    """Signs each row's `path` into its `output`, and adds the fields of `sign --json` as columns.

    Either may be a URL. A shard gives a row for each of its pictures. An output that is already
    done is `skipped`, so the stage is safe to retry and to run again.

    Args:
        key: a path, which each worker reads from its own disk; an `ExternalKey`; or a private key,
            which travels through Ray's object store.
        column: a column of pictures' bytes, which are signed in place, so that no file is read or
            written. If the dataset has no such column, it is looked for in Parquet shards. Only
            there may it be several columns, or a list of pictures.
        workers: the size of the pool; by default it grows to fill the cluster.
        caption_column, creator_column, id_column, source_column, generator_column,
            generator_version_column: columns with each row's own value.
        caption_from, id_from: where a shard keeps each picture's caption and id, as for
            `--caption-from`.
    """
    arguments = dict(locals())
    options = SignOptions.among(arguments)
    named = {word: arguments.get(f"{word}_column") for word in WORDS}
    word_columns = {word: name for word, name in named.items() if name is not None}
    if not options.makes_record and (needy := [w for w in word_columns if w in NEED_RECORD]):
        raise ReadmeError(f"a column of {needy[0]}s needs c2pa=True or records=")
    sent: Any = key
    if isinstance(key, str | os.PathLike):
        sent = os.path.abspath(key)
    elif not isinstance(key, ExternalKey):
        sent = private_pem(private_key(key))
    in_shards: dict[str, Any] = {"column": column, "caption_from": caption_from, "id_from": id_from}
    job = _SignRows(sent, options, force, strip, word_columns=word_columns, **in_shards)
    return _staged(dataset, job, workers)


def verify_dataset(
    dataset: Any,
    keys: Keys,
    *,
    column: str | Sequence[str] | None = None,
    workers: int | None = None,
    quick: bool = False,
    require: Basis | str = Basis.SUMMARY,
    records: StrPath | None = None,
    index: StrPath | None = None,
    model: StrPath | None = None,
    device: Device = "auto",
) -> Any:
    """Verifies each row's `path`, or its `column`, and adds the fields of `verify --json`."""
    options = VerifyOptions.among(locals())
    job = VerifyJob(keyring_of(keys), options, column=column)
    return _staged(dataset, job, workers)


@dataclass(kw_only=True)
class _SignRows(SignJob):
    word_columns: dict[str, str]  # the column for each option that differs from row to row


def _staged(dataset: Any, job: AnyJob, workers: int | None) -> Any:
    """Returns the dataset with the job added as a stage.

    A dataset that is in memory is first split into enough blocks for all cores. A lazy one is left
    as it is, since counting its rows would run it.
    """
    split = None
    if isinstance(dataset, cluster.ray.data.dataset.MaterializedDataset) and dataset.count():
        names = dataset.schema().names
        _check_columns(names, job)
        paths = dataset.take(cluster.FILES_PER_BLOCK) if not _holds_pictures(names, job) else []
        has_shards = any(Task(str(row["path"])).is_shard for row in paths)
        split = cluster.Split.of(dataset.count(), has_shards)
        if dataset.num_blocks() < split.blocks:
            dataset = dataset.repartition(split.blocks).materialize()
    return cluster.in_pool(dataset, _Stage, job, workers, "pyarrow", split)


def _holds_pictures(names: list[str], job: AnyJob) -> bool:
    """Returns whether the job's column of pictures is among the dataset's columns, `names`.

    If it is not, the dataset's rows are paths to files.
    """
    columns = job.shard_fields().columns
    return any(column in names or column.partition(".")[0] in names for column in columns)


def _picture_column(schema: Any, job: AnyJob) -> Column:
    """Returns the dataset's one column of pictures.

    Several columns, or a column of lists, are refused: a row holds only one picture's results.
    """
    with naming("the dataset"):
        column, *others = picture_columns(schema, job.shard_fields().columns)
    if others or column.lists:
        raise ReadmeError(
            "a stage takes one picture from each row; use a stage for each column, "
            "or give the paths of the Parquet files"
        )
    return column


def _notices_of_other_columns(table: Any, signed: Column) -> tuple[str, ...]:
    """Returns a notice for each column of pictures in the table, apart from the signed one."""
    others = (each for each in columns_of(table.schema) if each.number != signed.number)
    batches = table.to_batches(MAX_BATCH_ROWS)
    return tuple(
        f"the column {column.name} holds pictures too, which this stage does not sign"
        for column in others
        if column.holds_bytes and any(map(column.holds_a_picture, batches))
    )


def _check_columns(names: list[str], job: AnyJob) -> None:
    """Raises an error if the dataset lacks a column that the job reads."""
    needed = list(getattr(job, "word_columns", {}).values())
    if not _holds_pictures(names, job):
        columns = job.shard_fields().columns
        needed.append(columns[0] if columns and "path" not in names else "path")
        needed += ["output"] if isinstance(job, SignJob) else []
    if missing := [name for name in needed if name not in names]:
        raise ReadmeError(f"the dataset has no column {missing[0]}; it has {', '.join(names)}")


class _Stage(cluster.Actor):
    """Takes a block of the dataset as an Arrow table, and returns it with the results added."""

    def __call__(self, table: Any) -> Any:
        _check_columns(table.column_names, self.job)
        if _holds_pictures(table.column_names, self.job):
            return self._on_bytes(table)
        signing = isinstance(self.job, SignJob)
        outputs = table["output"].to_pylist() if signing else [None] * len(table)
        tasks = map(partial(_task, signing), table["path"].to_pylist(), outputs, self._words(table))
        reports = [list(report) for report in self.pipeline.reports(tasks)]
        if any(len(report) != 1 for report in reports):  # repeat a shard's row for each picture
            indexes = [index for index, report in enumerate(reports) for _ in report]
            table = table.take(pa.array(indexes, pa.int64()))
        replaced = [name for name in table.column_names if name not in NEW_FIELDS]
        return self._with_fields(table, [row for report in reports for row in report], replaced)

    def _on_bytes(self, table: Any) -> Any:
        """Works on the pictures in one of the table's own columns, and signs them in place."""
        column, words = _picture_column(table.schema, self.job), iter(self._words(table))
        rows, batches = [], []
        for batch in table.to_batches(MAX_BATCH_ROWS):
            signed = {}
            for address, data, problem in column.pictures(batch):
                task = Task("the picture", data=data, words=next(words))
                if problem:
                    outcome = Outcome(self.job.failure(task, f"{task.name} {problem}"))
                else:
                    outcome = self.job.work(task)
                rows.append(outcome.row)
                if outcome.data:
                    signed[address] = outcome.data
            batches.append(column.with_values(batch, signed) if signed else batch)
        if rows and isinstance(self.job, SignJob):
            notices = (*rows[0].notices, *_notices_of_other_columns(table, column))
            rows[0] = replace(rows[0], notices=notices)
        return self._with_fields(pa.Table.from_batches(batches, table.schema), rows, [])

    def _words(self, table: Any) -> list[tuple[tuple[str, str], ...]]:
        """Returns each row's own caption, id and so on. An empty cell keeps the stage's value."""
        named = getattr(self.job, "word_columns", {})
        cells = {word: table[name].to_pylist() for word, name in named.items()}
        if "id" in cells:  # often a column of whole numbers
            cells["id"] = [str(each) if type(each) is int else each for each in cells["id"]]
        return [
            tuple((word, column[row]) for word, column in cells.items() if column[row])
            for row in range(len(table))
        ]

    def _with_fields(self, table: Any, rows: list[Row], replaced: list[str]) -> Any:
        """Adds the results' fields to the table as columns.

        A field overwrites an existing column only if its name is in `replaced`. Any other field
        whose name is taken gets a prefix.
        """
        row_type = SignRow if isinstance(self.job, SignJob) else VerifyRow
        for name, column in arrow_columns(rows, row_type).items():
            if name in PATH_FIELDS:
                continue
            if name in replaced:
                table = table.drop_columns([name])
            while name in table.column_names:
                name = PREFIX + name
            table = table.append_column(name, column)
        return table


def _task(signing: bool, path: Any, output: str | None, words: tuple[tuple[str, str], ...]) -> Task:
    """Returns the task for one row of paths. A row that is at fault gets a task with an error."""
    if not path:
        return Task("", error="a row has no path")
    try:
        path = locations.parsed(str(path))
        task = to_named_output(path, locations.parsed(output or "")) if signing else Task(path)
    except ReadmeError as error:
        return Task(path, error=f"{path} cannot go to {output}: {error}" if signing else str(error))
    return replace(task, words=words)
