"""A tar file of pictures, such as a WebDataset shard. No member is ever unpacked to disk."""

import os
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, BinaryIO

from readme_jax.batch.shards import Copier, Member
from readme_jax.errors import Refusal, reason
from readme_jax.files import limits
from readme_jax.files.names import is_picture
from readme_jax.files.storage import HEAD_BYTES, refusing_unreadable

BLOCK = tarfile.BLOCKSIZE
CHUNK = 1 << 20
LONGEST_HEADER = 1 << 20  # a long name, or a member's extended attributes
COMPRESSED = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
DAMAGE = (tarfile.TarError, ValueError, IndexError, OverflowError, RecursionError, OSError)


class TarShard:
    """Every member but a replaced one is copied byte for byte, with its headers."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._size = file, file.seek(0, os.SEEK_END)
        for _ in self._headers():  # so that a cut shard is refused before any work is done
            pass

    def members(self) -> Iterator[Member]:
        for header, start, end in self._headers():
            member = partial(Member, header.name, (header, start, end))
            stored = header.isreg() and not header.issparse()
            head = self._read(header.offset_data, min(HEAD_BYTES, header.size)) if stored else b""
            # macOS keeps a file's attributes in a member of this name, with the file's extension.
            attributes = os.path.basename(header.name).startswith("._")
            folder = header.isdir() or header.name.endswith("/")  # as GNU tar takes such a name
            if folder or not is_picture("" if attributes else header.name, head):
                yield member()
            elif header.issym() or header.islnk():
                yield member(problem=f"is a link to {header.linkname}")
            elif not stored:
                yield member(problem="is not a regular file")
            elif header.size > limits.MAX_FILE_BYTES:
                most = limits.MAX_FILE_BYTES
                yield member(problem=f"has {header.size:,} bytes; the limit is {most:,}")
            else:
                yield member(self._read(header.offset_data, header.size))

    @contextmanager
    def copying(self, output: BinaryIO) -> Iterator[Copier]:
        def copy(start: int, end: int) -> None:
            for at in range(start, end, CHUNK):
                output.write(self._read(at, min(CHUNK, end - at)))

        def add(member: Member, data: bytes | None) -> None:
            header, start, end = member.place
            if data is None:
                return copy(start, end)
            copy(start, header.offset)  # a global header, if one lies between
            header.type, header.size = tarfile.REGTYPE, len(data)
            header.pax_headers = {k: v for k, v in header.pax_headers.items() if k != "size"}
            if "path" in header.pax_headers:  # it would win over a name from another header
                header.pax_headers["path"] = header.name
            try:
                output.write(header.tobuf(tarfile.PAX_FORMAT, "utf-8"))
            except (ValueError, OverflowError) as error:
                raise Refusal(f"has a damaged header for {header.name}: {reason(error)}") from None
            output.write(data)
            output.write(bytes(-len(data) % BLOCK))

        yield add
        output.write(bytes(2 * BLOCK))
        output.write(bytes(-output.tell() % tarfile.RECORDSIZE))

    def _headers(self) -> Iterator[tuple[tarfile.TarInfo, int, int]]:
        """Gives each member's header, with where its bytes start and end in the file."""
        start, name = 0, None
        self._file.seek(0)
        try:
            bounded: Any = _BoundedReads(self._file)
            with tarfile.TarFile(fileobj=bounded, encoding="utf-8") as archive:
                while header := archive.next():
                    archive.members.clear()  # type: ignore[attr-defined]  # it would keep them all
                    end, name = archive.offset, header.name
                    if end > self._size:
                        raise Refusal(f"is cut short, within {name}")
                    if header.size < 0 or end <= start:
                        raise Refusal(f"has a damaged header for {name}")
                    yield header, start, end
                    start = self._file.seek(end)
        except DAMAGE as error:
            if name is not None:
                raise Refusal(f"is cut short or damaged, after {name}: {reason(error)}") from None
            if self._read(0, min(8, self._size)).startswith(COMPRESSED):
                raise Refusal("is compressed; a shard must be a plain tar file") from None
            raise Refusal(f"is not a tar file: {reason(error)}") from None
        # `tarfile` takes a damaged header, or the lack of one, for the archive's end.
        rest = (
            self._read(at, min(CHUNK, self._size - at)) for at in range(start, self._size, CHUNK)
        )
        if self._size - start < BLOCK or any(chunk.strip(b"\0") for chunk in rest):
            raise Refusal(f"is cut short or damaged, after {name or 'its start'}")

    def _read(self, start: int, size: int) -> bytes:
        with refusing_unreadable():
            self._file.seek(start)
            data = self._file.read(size)
        if len(data) < size:
            raise Refusal("is cut short")
        return data


class _BoundedReads:
    """What `tarfile` reads headers from. It would allocate any length that a header claims."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.seek, self.tell = file, file.seek, file.tell

    def read(self, size: int) -> bytes:
        if not 0 <= size <= LONGEST_HEADER:
            raise tarfile.ReadError(f"a header claims {size:,} bytes")
        return self._file.read(size)
