"""A tar file of pictures, such as a WebDataset shard. No member is ever unpacked to disk."""

import copy
import os
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby
from typing import Any, BinaryIO, NamedTuple

from readme_jax.batch.shards import Copier, Fields, Member
from readme_jax.batch.shards.other_formats import other_format_problem
from readme_jax.batch.shards.samples import MISSING, SampleField, sample_key
from readme_jax.batch.shards.words import with_words
from readme_jax.errors import Refusal, Unreadable, reason
from readme_jax.files import limits
from readme_jax.files.names import is_picture
from readme_jax.files.storage import HEAD_BYTES, refusing_unreadable

BLOCK_BYTES = tarfile.BLOCKSIZE  # a header is one block, and data is padded to whole blocks
CHUNK_BYTES = 1 << 20  # how much is copied at a time
# The size limit for a PAX or GNU extension header, which holds a long name or extended attributes.
MAX_HEADER_BYTES = 1 << 20
# The first bytes of gzip, bzip2, xz and zstd files.
COMPRESSION_SIGNATURES = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
# What `tarfile` may raise for a damaged header.
PARSING_ERRORS = (tarfile.TarError, ValueError, IndexError, OverflowError, RecursionError, OSError)

# Where the fields lie in a header block.
NAME_FIELD = slice(0, 100)
SIZE_FIELD = slice(124, 136)
CHECKSUM_FIELD = slice(148, 156)
MAGIC_FIELD = slice(257, 263)
PREFIX_FIELD = slice(345, 500)
POSIX_MAGIC = b"ustar\0"


class Entry(NamedTuple):
    """A member's header, and the range of the file that holds its headers and its padded data."""

    header: tarfile.TarInfo
    start: int
    end: int


class TarShard:
    """A tar shard. Its copy is identical, except for each signed picture and its header's size."""

    def __init__(self, file: BinaryIO, fields: Fields) -> None:
        self._file, self._size = file, file.seek(0, os.SEEK_END)
        self._fields = {option: SampleField(field, self._read) for option, field in fields.words}
        # Reading all the headers now also refuses a truncated shard before any work is done.
        for sample, entry in self._numbered_by_sample():
            if _is_regular(entry.header):
                for field in self._fields.values():
                    field.note(entry.header, sample)
        for option, field in self._fields.items():
            if not field.is_anywhere():
                raise Refusal(f"has no sample with {field.field}, which --{option}-from names")

    def members(self) -> Iterator[Member]:
        for sample, entry in self._numbered_by_sample():
            member = self._member(entry)
            yield member if member.data is None else self._with_words(member, sample)

    @contextmanager
    def copying(self, output: BinaryIO) -> Iterator[Copier]:
        def copy_range(start: int, end: int) -> None:
            output.writelines(self._chunks(start, end))

        def add(member: Member, data: bytes | None) -> None:
            header, start, end = member.place
            if data is None:
                return copy_range(start, end)
            if "size" in header.pax_headers:  # it would override the size in the header block
                copy_range(start, header.offset)  # any global header that comes before the member
                output.write(_new_pax_header(header, len(data)))
            else:
                copy_range(start, header.offset_data - BLOCK_BYTES)
                output.write(_with_size(self._header_block(header), len(data)))
            output.write(data)
            output.write(bytes(-len(data) % BLOCK_BYTES))

        yield add
        # An archive ends with two blocks of zeros, and is then padded to a whole record.
        output.write(bytes(2 * BLOCK_BYTES))
        output.write(bytes(-output.tell() % tarfile.RECORDSIZE))

    def _member(self, entry: Entry) -> Member:
        """Returns the member, with its bytes if it is a picture that can be read."""
        header = entry.header
        member = Member(header.name, entry)
        if header.isdir() or header.name.endswith("/"):  # GNU tar takes either for a folder
            return member
        head_bytes = min(HEAD_BYTES, header.size) if _is_regular(header) else 0
        head = self._read(header.offset_data, head_bytes)
        # macOS stores the attributes of `a.jpg` as `._a.jpg`, so such a file is judged by content.
        name = "" if os.path.basename(header.name).startswith("._") else header.name
        if not is_picture(name, head):
            problem = other_format_problem(name, head)
            return replace(member, problem=problem, is_other_format=bool(problem))
        if header.issym() or header.islnk():
            return replace(member, problem=f"is a link to {header.linkname}")
        if not _is_regular(header):
            return replace(member, problem="is not a regular file")
        if header.size > limits.MAX_FILE_BYTES:
            problem = f"has {header.size:,} bytes; the limit is {limits.MAX_FILE_BYTES:,}"
            return replace(member, problem=problem)
        return replace(member, data=self._read(header.offset_data, header.size))

    def _with_words(self, picture: Member, sample: int) -> Member:
        """Returns the picture with its caption and id, and a warning for each that it lacks."""
        values, warnings = {}, []
        for option, field in self._fields.items():
            try:
                value = field.value_for(picture.name, sample)
            except Unreadable:  # the disk failed, so the picture is not at fault
                raise
            except Refusal as error:
                return replace(picture, data=None, problem=str(error))
            if value is MISSING:
                warnings.append(f"it has no {option} of its own, as its sample lacks {field.field}")
            else:
                values[option] = value
        return with_words(replace(picture, warnings=tuple(warnings)), values)

    def _numbered_by_sample(self) -> Iterator[tuple[int, Entry]]:
        """Yields each entry with the number of its WebDataset sample.

        A sample is a run of adjacent members with one base name, such as `1.jpg` and `1.txt`.
        """
        samples = groupby(self._entries(), lambda entry: sample_key(entry.header.name))
        for number, (_, entries) in enumerate(samples):
            for entry in entries:
                yield number, entry

    def _entries(self) -> Iterator[Entry]:
        """Yields each member's entry, and raises `Refusal` on reaching any damage."""
        start, name = 0, None
        self._file.seek(0)
        try:
            bounded: Any = _BoundedReads(self._file)
            with tarfile.TarFile(fileobj=bounded, encoding="utf-8") as archive:
                while header := archive.next():
                    # `tarfile` keeps every header that it has read, which would use up memory.
                    archive.members.clear()  # type: ignore[attr-defined]
                    header.name = _true_name(header.name, self._header_block(header))
                    end, name = archive.offset, header.name
                    if end > self._size:
                        raise Refusal(f"is cut short, within {name}")
                    if header.size < 0 or end <= start:
                        raise Refusal(f"has a damaged header for {name}")
                    yield Entry(header, start, end)
                    start = self._file.seek(end)
                    bounded.bytes_left = MAX_HEADER_BYTES
        except PARSING_ERRORS as error:
            if name is not None:
                raise Refusal(f"is cut short or damaged, after {name}: {reason(error)}") from None
            if self._read(0, min(HEAD_BYTES, self._size)).startswith(COMPRESSION_SIGNATURES):
                raise Refusal("is compressed; a shard must be a plain tar file") from None
            raise Refusal(f"is not a tar file: {reason(error)}") from None
        # `tarfile` also stops, with no error, at a damaged header or at the end of a truncated
        # file. A whole archive has at least one more block here, and nothing but zeros.
        rest = self._chunks(start, self._size)
        if self._size - start < BLOCK_BYTES or any(chunk.strip(b"\0") for chunk in rest):
            raise Refusal(f"is cut short or damaged, after {name or 'its start'}")

    def _header_block(self, header: tarfile.TarInfo) -> bytes:
        """Returns the member's main header, which comes last, after any extra headers."""
        return self._read(header.offset_data - BLOCK_BYTES, BLOCK_BYTES)

    def _chunks(self, start: int, end: int) -> Iterator[bytes]:
        for offset in range(start, end, CHUNK_BYTES):
            yield self._read(offset, min(CHUNK_BYTES, end - offset))

    def _read(self, start: int, size: int) -> bytes:
        with refusing_unreadable():
            self._file.seek(start)
            data = self._file.read(size)
        if len(data) < size:
            raise Refusal("is cut short")
        return data


def _is_regular(header: tarfile.TarInfo) -> bool:
    """Returns whether the member is a file whose bytes follow its header in one piece."""
    return header.isreg() and not header.issparse()


def _true_name(name: str, block: bytes) -> str:
    """Corrects a name that `tarfile` has misread from this header block.

    In a POSIX header, the prefix field holds the start of a long name. `tarfile` assumes that of
    every header, but GNU tar's incremental archives keep file times there.
    """
    short_name, prefix = (
        block[field].partition(b"\0")[0].decode("utf-8", "surrogateescape")
        for field in (NAME_FIELD, PREFIX_FIELD)
    )
    is_misread = block[MAGIC_FIELD] != POSIX_MAGIC and prefix and name == f"{prefix}/{short_name}"
    return short_name if is_misread else name


def _with_size(block: bytes, size: int) -> bytes:
    """Returns a header block with a new size, and the checksum that goes with it."""
    changed = bytearray(block)
    changed[SIZE_FIELD] = b"%011o\0" % size
    changed[CHECKSUM_FIELD] = b" " * 8  # the checksum is summed as if this field were spaces
    changed[CHECKSUM_FIELD] = b"%06o\0 " % sum(changed)
    return bytes(changed)


def _new_pax_header(header: tarfile.TarInfo, size: int) -> bytes:
    """Returns all of a member's headers, written anew for a file of this size."""
    new = copy.copy(header)
    new.type, new.size = tarfile.REGTYPE, size
    new.pax_headers = {key: value for key, value in header.pax_headers.items() if key != "size"}
    if "path" in new.pax_headers:  # a stale one would override a name from a GNU long-name header
        new.pax_headers["path"] = header.name
    try:
        return new.tobuf(tarfile.PAX_FORMAT, "utf-8")
    except (ValueError, OverflowError) as error:
        raise Refusal(f"has a damaged header for {header.name}: {reason(error)}") from None


class _BoundedReads:
    """Limits how much is read for one member's headers, which `tarfile` holds in memory.

    The limit is on the total, because newer Pythons read a long header in several pieces.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.seek, self.tell = file, file.seek, file.tell
        self.bytes_left = MAX_HEADER_BYTES

    def read(self, size: int) -> bytes:
        if not 0 <= size <= self.bytes_left:
            raise tarfile.ReadError(f"a header claims more than {MAX_HEADER_BYTES:,} bytes")
        self.bytes_left -= size
        return self._file.read(size)
