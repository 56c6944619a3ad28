"""Shards: tar and Parquet files that hold many pictures.

A shard yields its members in order, and writes a copy in which some of them have new bytes.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, BinaryIO, Protocol

from readme_jax.files.names import suffix_of

EXTENSIONS = (".tar", ".parquet")


@dataclass(frozen=True)
class Member:
    """A picture in a shard, or another part of the shard that must be copied in its turn."""

    name: str
    place: Any = field(repr=False)  # whatever the shard's `Copier` needs in order to copy it
    data: bytes | None = field(default=None, repr=False)  # a picture's file
    problem: str | None = None  # why a picture cannot be used, such as "is null"
    is_other_format: bool = False  # it is a picture in a format that cannot be signed
    # Text to sign with this picture, such as `(("caption", "A cat"), ("id", "17"))`.
    words: tuple[tuple[str, str], ...] = ()
    warnings: tuple[str, ...] = ()  # for the user, about this member or the whole shard

    @property
    def is_picture(self) -> bool:
        return self.data is not None or self.problem is not None


@dataclass(frozen=True)
class Fields:
    """Where the user says that a shard keeps its pictures, and their captions and ids."""

    columns: tuple[str, ...] = ()  # a Parquet file's picture columns; if empty, one is detected
    # Where each picture's caption and id are found, as pairs such as ("caption", "txt"). The second
    # item is a column in a Parquet file, or a file extension in a tar.
    words: tuple[tuple[str, str], ...] = ()


class Copier(Protocol):
    def __call__(self, member: Member, data: bytes | None) -> None:
        """Adds the next member to the copy, with `data` as its picture unless that is None."""


class Shard(Protocol):
    """A shard that is open for reading. Both methods raise `Refusal` if it is damaged."""

    def members(self) -> Iterator[Member]: ...

    def copying(self, output: BinaryIO) -> AbstractContextManager[Copier]:
        """Starts a copy in `output`, which is complete once every member has been added."""


def is_shard(name: str) -> bool:
    return suffix_of(name) in EXTENSIONS


def is_tar(name: str) -> bool:
    return suffix_of(name) == ".tar"


def open_shard(file: BinaryIO, name: str, fields: Fields | None = None) -> Shard:
    """Opens a tar or Parquet file, as the extension of `name` says. Only Parquet loads pyarrow."""
    if is_tar(name):
        from readme_jax.batch.shards.tar import TarShard

        return TarShard(file, fields or Fields())
    from readme_jax.batch.shards.parquet import ParquetShard

    return ParquetShard(file, fields or Fields())
