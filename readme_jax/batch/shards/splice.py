"""Copying a Parquet file with new values in some columns, and every other column byte for byte.

Reading a table and writing it again loses things: INT96 times lose their range or their
nanoseconds, and encodings, Bloom filters and the footer's metadata are dropped. It also holds a
whole row group in memory. So pyarrow encodes only the new values, a few rows at a time, and this
module joins those pages to the original's other column chunks and corrects the footer's offsets.
"""

import io
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from readme_jax.batch.shards import thrift
from readme_jax.batch.shards.thrift import I32, I64, Struct
from readme_jax.errors import Refusal, reason

MAGIC = b"PAR1"  # a file's first and last four bytes
TRAILER_BYTES = 8  # the footer's length and the magic
CHUNK_BYTES = 1 << 20  # how much is copied at a time
MAX_PAGES_IN_MEMORY_BYTES = 4 << 20  # more new pages than this wait in a temporary file
MAX_BLOOM_HEADER_BYTES = 256
# pyarrow's names for Parquet's compression codes. Code 5 is an obsolete form of LZ4 that pyarrow
# cannot write, so new pages get the current form.
CODECS = {0: "NONE", 1: "SNAPPY", 2: "GZIP", 4: "BROTLI", 5: "LZ4", 6: "ZSTD", 7: "LZ4"}


# The classes below hold field numbers, under the names that they have in `parquet.thrift`.
class FileMetaData:
    ROW_GROUPS = 4
    ENCRYPTION_ALGORITHM = 8


class RowGroup:
    COLUMNS = 1
    TOTAL_BYTE_SIZE = 2
    FILE_OFFSET = 5
    TOTAL_COMPRESSED_SIZE = 6


class ColumnChunk:
    FILE_OFFSET = 2
    META_DATA = 3
    OFFSET_INDEX_OFFSET = 4
    OFFSET_INDEX_LENGTH = 5
    COLUMN_INDEX_OFFSET = 6
    COLUMN_INDEX_LENGTH = 7


class ColumnMetaData:
    TYPE = 1
    ENCODINGS = 2
    PATH_IN_SCHEMA = 3
    CODEC = 4
    NUM_VALUES = 5
    TOTAL_UNCOMPRESSED_SIZE = 6
    TOTAL_COMPRESSED_SIZE = 7
    KEY_VALUE_METADATA = 8
    DATA_PAGE_OFFSET = 9
    INDEX_PAGE_OFFSET = 10
    DICTIONARY_PAGE_OFFSET = 11
    BLOOM_FILTER_OFFSET = 14

    OFFSETS = (DATA_PAGE_OFFSET, INDEX_PAGE_OFFSET, DICTIONARY_PAGE_OFFSET)
    TOTALS = (NUM_VALUES, TOTAL_UNCOMPRESSED_SIZE, TOTAL_COMPRESSED_SIZE)


class OffsetIndex:
    PAGE_LOCATIONS = 1


class PageLocation:
    OFFSET = 1
    FIRST_ROW_INDEX = 3


class BloomFilterHeader:
    NUM_BYTES = 1


class _Source:
    """A Parquet file's bytes and its parsed footer."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._size = file, file.seek(0, os.SEEK_END)
        length = int.from_bytes(self.read(self._size - TRAILER_BYTES, 4), "little")
        self.footer = self.struct_at(self._size - TRAILER_BYTES - length, length)

    def read(self, start: int, length: int) -> bytes:
        if not 0 <= start <= start + length <= self._size:
            raise ValueError("its metadata points outside the file")
        self._file.seek(start)
        return self._file.read(length)

    def copy(self, start: int, length: int, output: BinaryIO) -> None:
        for offset in range(start, start + length, CHUNK_BYTES):
            output.write(self.read(offset, min(CHUNK_BYTES, start + length - offset)))

    def struct_at(self, start: int, length: int) -> Struct:
        return thrift.read_struct(io.BytesIO(self.read(start, length)))

    def offset_index(self, chunk: Struct) -> Struct:
        """Returns the list of a column chunk's pages, which Parquet calls its offset index."""
        start = chunk[ColumnChunk.OFFSET_INDEX_OFFSET]
        return self.struct_at(start, chunk[ColumnChunk.OFFSET_INDEX_LENGTH])

    def bloom_filter_bytes(self, start: int) -> int:
        """Returns a Bloom filter's length with its header. Older footers do not state it."""
        header = io.BytesIO(self.read(start, min(MAX_BLOOM_HEADER_BYTES, self._size - start)))
        bitset_bytes: int = thrift.read_struct(header)[BloomFilterHeader.NUM_BYTES]
        return header.tell() + bitset_bytes


class _NewChunk:
    """The new pages of one column in one row group, gathered until the row group is complete."""

    def __init__(self) -> None:
        self.pages: Any = tempfile.SpooledTemporaryFile(MAX_PAGES_IN_MEMORY_BYTES)  # noqa: SIM115
        self.locations = thrift.List(thrift.STRUCT)  # their offsets count from the first page
        self.metadata = Struct()
        self._rows = 0

    def extend(self, encoded: _Source, column: int, rows: int) -> None:
        """Appends one column's pages from `encoded`, a small Parquet file with the next rows."""
        chunk = encoded.footer[FileMetaData.ROW_GROUPS][0][RowGroup.COLUMNS][column]
        metadata = chunk[ColumnChunk.META_DATA]
        start = metadata[ColumnMetaData.DATA_PAGE_OFFSET]
        for location in encoded.offset_index(chunk)[OffsetIndex.PAGE_LOCATIONS]:
            location[PageLocation.OFFSET] += self.pages.tell() - start
            location[PageLocation.FIRST_ROW_INDEX] += self._rows
            self.locations.append(location)
        encoded.copy(start, metadata[ColumnMetaData.TOTAL_COMPRESSED_SIZE], self.pages)
        self._rows += rows
        for number in (ColumnMetaData.TYPE, ColumnMetaData.ENCODINGS, ColumnMetaData.CODEC):
            self.metadata.put(number, metadata.types[number], metadata[number])
        for number in ColumnMetaData.TOTALS:
            self.metadata.put(number, I64, self.metadata.get(number, 0) + metadata[number])


class Splicer:
    """Writes the copy. Call `add` with all the rows in order, then `finish`, and always `close`.

    A column here is a leaf of Parquet's schema, so a struct with two fields is two columns.

    Args:
        schema: the original's Parquet schema, from pyarrow.
        replaced: for each column that gets new values, its number in the original, and its number
            among the columns of the tables that `add` takes.
    """

    def __init__(
        self, original: BinaryIO, schema: Any, replaced: Mapping[int, int], output: BinaryIO
    ) -> None:
        self._schema, self._replaced, self._output = schema, replaced, output
        with _refusing_bad_metadata():
            self._source = _Source(original)
            self._groups = self._source.footer[FileMetaData.ROW_GROUPS]
        if FileMetaData.ENCRYPTION_ALGORITHM in self._source.footer:
            raise Refusal("has encrypted columns, which cannot be copied")
        self._groups_written = 0
        self._new_chunks: dict[int, _NewChunk] = {}
        self._offset_indexes: list[tuple[Struct, bytes]] = []  # each with its column chunk
        output.write(MAGIC)

    def add(self, group: int, table: Any) -> None:
        """Encodes the next rows, which belong to the row group with this number."""
        with _refusing_bad_metadata():
            self._write_groups_before(group)
            encoded = self._encode(table, self._groups[group][RowGroup.COLUMNS])
            for column, column_in_table in self._replaced.items():
                if column not in self._new_chunks:
                    self._new_chunks[column] = _NewChunk()
                self._new_chunks[column].extend(encoded, column_in_table, len(table))

    def finish(self) -> None:
        """Writes the last row group, the Bloom filters, the page index and the footer."""
        with _refusing_bad_metadata():
            self._write_groups_before(len(self._groups))
            chunks = [chunk for group in self._groups for chunk in group[RowGroup.COLUMNS]]
            for chunk in chunks:
                self._copy_bloom_filter(chunk[ColumnChunk.META_DATA])
            for chunk in chunks:
                self._copy_column_index(chunk)
            for chunk, index in self._offset_indexes:
                chunk.put(ColumnChunk.OFFSET_INDEX_OFFSET, I64, self._output.tell())
                chunk.put(ColumnChunk.OFFSET_INDEX_LENGTH, I32, len(index))
                self._output.write(index)
            footer = thrift.struct_bytes(self._source.footer)
        self._output.write(footer + len(footer).to_bytes(4, "little") + MAGIC)

    def close(self) -> None:
        """Deletes the temporary files of the current row group."""
        while self._new_chunks:
            self._new_chunks.popitem()[1].pages.close()

    def _encode(self, table: Any, chunks: list[Struct]) -> _Source:
        """Returns the rows as a Parquet file in memory, with pages that can be joined to others."""
        codec = chunks[min(self._replaced)][ColumnChunk.META_DATA][ColumnMetaData.CODEC]
        pq.write_table(
            table,
            buffer := io.BytesIO(),
            compression=CODECS[codec],
            use_dictionary=False,  # a column chunk can have only one dictionary
            write_statistics=False,
            write_page_index=True,
            store_schema=False,
        )
        # Parquet encodes nulls and list boundaries as definition and repetition levels. The new
        # pages are valid under the original's schema only if the maximum levels are equal.
        schema = pq.read_metadata(pa.BufferReader(buffer.getbuffer())).schema
        for column, column_in_table in self._replaced.items():
            old, new = self._schema.column(column), schema.column(column_in_table)
            for trait in ("physical_type", "max_definition_level", "max_repetition_level"):
                if getattr(old, trait) != getattr(new, trait):
                    raise Refusal(f"nests its column {old.path} in a way that cannot be copied")
        return _Source(buffer)

    def _write_groups_before(self, end: int) -> None:
        for group in self._groups[self._groups_written : end]:
            start, chunks = self._output.tell(), group[RowGroup.COLUMNS]
            for column, chunk in enumerate(chunks):
                if column in self._new_chunks:
                    self._write_new_chunk(chunk, self._new_chunks[column])
                else:
                    self._copy_chunk(chunk)
                chunk.put(ColumnChunk.FILE_OFFSET, I64, 0)  # deprecated; the format now asks for 0
            group[RowGroup.TOTAL_BYTE_SIZE] = sum(
                chunk[ColumnChunk.META_DATA][ColumnMetaData.TOTAL_UNCOMPRESSED_SIZE]
                for chunk in chunks
            )
            group.put(RowGroup.FILE_OFFSET, I64, start)
            group.put(RowGroup.TOTAL_COMPRESSED_SIZE, I64, self._output.tell() - start)
            self.close()
        self._groups_written = end

    def _copy_chunk(self, chunk: Struct) -> None:
        """Copies a column chunk's pages, and moves the offsets that point to them."""
        metadata = chunk[ColumnChunk.META_DATA]
        # Writers put 0 for the offset of a kind of page that the chunk does not have.
        offsets = [number for number in ColumnMetaData.OFFSETS if metadata.get(number, 0) > 0]
        start = min((metadata[number] for number in offsets), default=0)
        shift = self._output.tell() - start
        self._source.copy(start, metadata[ColumnMetaData.TOTAL_COMPRESSED_SIZE], self._output)
        for number in offsets:
            metadata[number] += shift
        if ColumnChunk.OFFSET_INDEX_OFFSET in chunk:
            self._keep_offset_index(chunk, self._source.offset_index(chunk), shift)

    def _write_new_chunk(self, chunk: Struct, new: _NewChunk) -> None:
        """Writes a column chunk's new pages, and drops the old values' statistics and indexes."""
        start, old_metadata = self._output.tell(), chunk[ColumnChunk.META_DATA]
        new.pages.seek(0)
        while data := new.pages.read(CHUNK_BYTES):
            self._output.write(data)
        new.metadata.put(ColumnMetaData.DATA_PAGE_OFFSET, I64, start)
        for number in (ColumnMetaData.PATH_IN_SCHEMA, ColumnMetaData.KEY_VALUE_METADATA):
            if number in old_metadata:
                new.metadata.put(number, old_metadata.types[number], old_metadata[number])
        chunk[ColumnChunk.META_DATA] = new.metadata
        chunk.pop(ColumnChunk.COLUMN_INDEX_OFFSET, None)
        chunk.pop(ColumnChunk.COLUMN_INDEX_LENGTH, None)
        if ColumnChunk.OFFSET_INDEX_OFFSET in chunk:
            index = Struct()
            index.put(OffsetIndex.PAGE_LOCATIONS, thrift.LIST, new.locations)
            self._keep_offset_index(chunk, index, start)

    def _keep_offset_index(self, chunk: Struct, index: Struct, shift: int) -> None:
        """Adds `shift` to each page's offset in the index, and queues the index for `finish`."""
        for location in index[OffsetIndex.PAGE_LOCATIONS]:
            location[PageLocation.OFFSET] += shift
        self._offset_indexes.append((chunk, thrift.struct_bytes(index)))

    def _copy_bloom_filter(self, metadata: Struct) -> None:
        if start := metadata.get(ColumnMetaData.BLOOM_FILTER_OFFSET):
            metadata[ColumnMetaData.BLOOM_FILTER_OFFSET] = self._output.tell()
            self._source.copy(start, self._source.bloom_filter_bytes(start), self._output)

    def _copy_column_index(self, chunk: Struct) -> None:
        """Copies a chunk's column index (its pages' statistics), and updates the offset to it."""
        if start := chunk.get(ColumnChunk.COLUMN_INDEX_OFFSET):
            chunk[ColumnChunk.COLUMN_INDEX_OFFSET] = self._output.tell()
            self._source.copy(start, chunk[ColumnChunk.COLUMN_INDEX_LENGTH], self._output)


@contextmanager
def _refusing_bad_metadata() -> Iterator[None]:
    """Converts the errors from a missing, mistyped or out-of-range footer field into `Refusal`."""
    try:
        yield
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as e:
        raise Refusal(f"has damaged metadata, and cannot be copied: {reason(e)}") from None
