"""A Parquet file with columns of pictures, which is read and copied a few rows at a time."""

import shlex
import shutil
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, BinaryIO, NamedTuple

from readme_jax.batch.shards import Copier, Fields, Member
from readme_jax.batch.shards.words import with_words
from readme_jax.errors import ReadmeError, Refusal, reason

try:
    import pyarrow as pa
    import pyarrow.parquet as pq
except ImportError:
    raise ReadmeError("Parquet needs the `data` extra: pip install pyarrow") from None

from readme_jax.batch.shards.columns import (
    Address,
    Column,
    columns_of,
    picture_columns,
    words_column,
)
from readme_jax.batch.shards.splice import Splicer

# Rows are read in batches of about this size, and each batch becomes one page of the copy.
BATCH_BYTES = 4 << 20
# A batch's rows are limited too, because its size in bytes is estimated from the file. A repeated
# picture is stored only once there, so the estimate can be far too low.
MAX_BATCH_ROWS = 16
# Without a read buffer, pyarrow loads each column of a row group whole.
READ_BUFFER_BYTES = 256 << 10


class _Cell(NamedTuple):
    """A picture's place in its batch of rows."""

    column: Column
    address: Address


class _EndOfBatch(NamedTuple):
    """A marker that follows a batch's pictures. On reaching it, the copier writes out the batch."""

    group: int  # the number of its row group
    rows: Any  # an Arrow record batch


class ParquetShard:
    """A Parquet shard. Its copy re-encodes the picture columns, and keeps all other data as is."""

    def __init__(self, file: BinaryIO, fields: Fields) -> None:
        self._file, self._parquet = file, open_parquet(file)
        with refusing_damage():
            schema = self._parquet.schema_arrow
            is_empty = self._parquet.metadata.num_rows == 0
            leaves = columns_of(schema)
        # An empty file's columns may have no types, so they are not checked.
        self._pictures = [] if is_empty else picture_columns(schema, fields.columns)
        self._words = {
            option: words_column(schema, name, option, self._pictures)
            for option, name in (() if is_empty else fields.words)
        }
        chosen = {column.number for column in self._pictures}
        self._others = [each for each in leaves if each.holds_bytes and each.number not in chosen]
        self._top_level = sorted({column.steps[0] for column in self._pictures})
        # Only the top-level columns that hold pictures are re-encoded. This maps each picture
        # column's index in the whole file to its index in that narrower table.
        kept = [column.number for column in leaves if column.steps[0] in self._top_level]
        self._numbers_in_batch = {number: kept.index(number) for number in chosen}

    def members(self) -> Iterator[Member]:
        first_row, unchecked = 0, list(self._others)
        for group, batch in batches_of(self._parquet):
            with refusing_damage():
                found = [column for column in unchecked if column.holds_a_picture(batch)]
                pictures = self._pictures_in(batch, first_row)
            unchecked = [column for column in unchecked if column not in found]
            if found:
                yield Member("", None, warnings=tuple(map(self._warning_about, found)))
            yield from pictures
            yield Member("", _EndOfBatch(group, batch))
            first_row += len(batch)

    def other_picture_columns(self) -> list[Column]:
        """Reads the whole file, and returns the columns that hold pictures but were not chosen."""
        found: list[Column] = []
        for _, batch in batches_of(self._parquet) if self._others else ():
            with refusing_damage():
                found += [c for c in self._others if c not in found and c.holds_a_picture(batch)]
        return found

    def flags_adding(self, others: list[Column]) -> str:
        """Returns the command's options that would choose these columns too."""
        names = (shlex.quote(column.name) for column in (*self._pictures, *others))
        return " ".join(f"--column {name}" for name in names)

    @contextmanager
    def copying(self, output: BinaryIO) -> Iterator[Copier]:
        if not self._pictures:  # the file has no rows
            yield lambda member, data: None
            self._file.seek(0)
            shutil.copyfileobj(self._file, output)
            return
        splicer = Splicer(self._file, self._parquet.schema, self._numbers_in_batch, output)
        signed: dict[Column, dict[Address, bytes]] = defaultdict(dict)

        def add(member: Member, data: bytes | None) -> None:
            if isinstance(member.place, _EndOfBatch):
                group, batch = member.place
                while signed:
                    column, values = signed.popitem()
                    batch = column.with_values(batch, values)
                splicer.add(group, pa.Table.from_batches([batch.select(self._top_level)]))
            elif data is not None:
                signed[member.place.column][member.place.address] = data

        try:
            with closing(splicer):
                yield add
                splicer.finish()
        except pa.ArrowException as error:
            if isinstance(error, MemoryError):
                raise
            raise Refusal(f"cannot be copied as Parquet: {reason(error)}") from None
        self._check_copy(output)

    def _pictures_in(self, batch: Any, first_row: int) -> list[Member]:
        """Returns a batch's pictures, row by row, each with its caption and id."""
        values = {option: column.values(batch) for option, column in self._words.items()}
        pictures = []
        for column in self._pictures:
            for address, data, problem in column.pictures(batch):
                name = self._name(column, first_row + address[0], address[1:])
                # An address is a row number followed by list indices. It is cut to the caption
                # column's depth, so a caption outside a list applies to all its row's pictures.
                own = {
                    option: values[option].get(address[: 1 + words.lists])
                    for option, words in self._words.items()
                }
                pictures.append(
                    with_words(Member(name, _Cell(column, address), data, problem), own)
                )
        return sorted(pictures, key=lambda member: member.place.address[0])

    def _name(self, column: Column, row: int, indexes: Address) -> str:
        """Returns `ROW` if each row has one picture, and otherwise `ROW/COLUMN[/INDEX...]`."""
        if len(self._pictures) == 1 and not indexes:
            return str(row)
        return "/".join(map(str, (row, column.name, *indexes)))

    def _warning_about(self, other: Column) -> str:
        flags = self.flags_adding([other])
        return f"its column {other.name} holds pictures too, which were passed over; give {flags}"

    def _check_copy(self, output: BinaryIO) -> None:
        """Reads all of the signed copy, and raises `Refusal` unless it has every row.

        This guards against a mistake in the Parquet footer, which we write without pyarrow.
        """
        output.flush()
        try:
            rows = sum(len(batch) for _, batch in batches_of(open_parquet(output)))
        except Refusal:
            rows = None
        if rows != self._parquet.metadata.num_rows:
            raise Refusal("has a layout that cannot be copied; write it again with pyarrow")


def open_parquet(file: BinaryIO, **options: Any) -> Any:
    """Returns a `ParquetFile` that reads only as much of a row group as it needs."""
    with refusing_damage():
        return pq.ParquetFile(file, pre_buffer=False, buffer_size=READ_BUFFER_BYTES, **options)


def batches_of(parquet: Any) -> Iterator[tuple[int, Any]]:
    """Yields all the rows in small record batches, each with the number of its row group."""
    with refusing_damage():
        for group in range(parquet.num_row_groups):
            size = parquet.metadata.row_group(group)
            rows = BATCH_BYTES * size.num_rows // max(1, size.total_byte_size)
            rows = min(max(1, rows), MAX_BATCH_ROWS)
            for batch in parquet.iter_batches(rows, row_groups=[group], use_threads=False):
                batch.validate(full=True)
                yield group, batch


@contextmanager
def refusing_damage() -> Iterator[None]:
    """Turns pyarrow's errors about a file's contents into a `Refusal`."""
    try:
        yield
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        if isinstance(error, MemoryError):
            raise
        raise Refusal(f"is cut short, damaged or not Parquet: {reason(error)}") from None
