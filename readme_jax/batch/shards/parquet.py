"""A Parquet file with a column of pictures, which is read and written a row group at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, BinaryIO

from readme_jax.batch.shards import Copier, Member
from readme_jax.errors import ReadmeError, Refusal, reason

try:
    import pyarrow as pa
    import pyarrow.parquet as pq
except ImportError:
    raise ReadmeError("Parquet needs the `data` extra: pip install pyarrow") from None

CODECS = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"}  # those that the writer names otherwise


class ParquetShard:
    """The copy keeps the schema with its metadata, the row groups and the compression."""

    def __init__(self, file: BinaryIO, column: str | None) -> None:
        with _refusing_damage():
            self._file = pq.ParquetFile(file, pre_buffer=False)
            self._schema = self._file.schema_arrow
            self._index = picture_column(self._schema, column)

    def members(self) -> Iterator[Member]:
        number = 0
        for group in range(self._file.num_row_groups):
            with _refusing_damage():
                table = self._file.read_row_group(group, use_threads=False)
                table.validate(full=True)
            for row, cell in enumerate(table.column(self._index)):
                yield Member(str(number), (table, row), *picture_in(cell))
                number += 1

    @contextmanager
    def copying(self, output: BinaryIO) -> Iterator[Copier]:
        pictures: list[bytes | None] = []

        def add(member: Member, data: bytes | None) -> None:
            table, row = member.place
            pictures.append(data)
            if row == len(table) - 1:
                table = with_pictures(table, self._index, pictures)
                pictures.clear()
                writer.write_table(table, row_group_size=len(table))

        with _refusing_damage():
            layout = self._layout()
        try:
            with pq.ParquetWriter(output, self._schema, **layout) as writer:
                yield add
        except pa.ArrowException as error:
            raise Refusal(f"cannot be copied as Parquet: {reason(error)}") from None

    def _layout(self) -> dict[str, Any]:
        metadata = self._file.metadata
        leaves = [self._file.schema.column(n) for n in range(metadata.num_columns)]
        layout: dict[str, Any] = {
            "use_deprecated_int96_timestamps": any(c.physical_type == "INT96" for c in leaves),
            "use_compliant_nested_type": not any(".list.item" in c.path for c in leaves),
        }
        if metadata.num_row_groups:
            # Reading raises an error for a damaged description, where looking at it would abort.
            self._file.read_row_group(0, use_threads=False)
            codecs = (metadata.row_group(0).column(n).compression for n in range(len(leaves)))
            layout["compression"] = {
                leaf.path: CODECS.get(codec, codec)
                for leaf, codec in zip(leaves, codecs, strict=True)
            }
        return layout


def picture_column(schema: Any, name: str | None) -> int:
    """Gives the index of the named column, or of the only one that can hold pictures."""
    fitting = [index for index, field in enumerate(schema) if _holds_bytes(field.type)]
    names = ", ".join(schema.names[index] for index in fitting)
    chosen = [index for index in fitting if name in (None, schema.names[index])]
    if len(chosen) == 1:
        return chosen[0]
    if not fitting:
        raise Refusal("has no column of bytes, or of struct<bytes, path>")
    if name is None:
        raise Refusal(f"has several columns that may hold pictures ({names}); add --column")
    raise Refusal(f"has no single column of pictures named {name}; it has {names}")


def picture_in(cell: Any) -> tuple[bytes | None, str | None]:
    """Gives a cell's bytes, or else why it has none."""
    if cell.is_valid and pa.types.is_struct(cell.type):
        if not cell["bytes"].is_valid and "path" in cell and cell["path"].is_valid:
            return None, f"holds no bytes, but only the path {cell['path'].as_py()}"
        cell = cell["bytes"]
    return (cell.as_py(), None) if cell.is_valid else (None, "is null")


def with_pictures(table: Any, index: int, pictures: Sequence[bytes | None]) -> Any:
    """Gives the table with new bytes in a column. A row whose picture is None stays as it is."""
    field = table.schema.field(index)

    def value(cell: Any, data: bytes | None) -> Any:
        if data is None:
            return cell.as_py()
        return cell.as_py() | {"bytes": data} if pa.types.is_struct(field.type) else data

    values = list(map(value, table.column(index), pictures))
    return table.set_column(index, field, pa.array(values, field.type))


def _holds_bytes(kind: Any) -> bool:
    if pa.types.is_struct(kind) and kind.get_field_index("bytes") >= 0:
        kind = kind.field("bytes").type
    return kind in (pa.binary(), pa.large_binary(), pa.binary_view())


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, ValueError) as error:
        if isinstance(error, MemoryError):
            raise
        raise Refusal(f"is cut short, damaged or not Parquet: {reason(error)}") from None
