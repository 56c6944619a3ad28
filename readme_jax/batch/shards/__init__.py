"""Shards: tar and Parquet files that hold many pictures.

A shard gives its members in order, and writes a copy in which some have new bytes.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, BinaryIO, Protocol

from readme_jax.files.names import suffix_of

EXTENSIONS = (".tar", ".parquet")


@dataclass(frozen=True)
class Member:
    """A tar member or a Parquet row."""

    name: str
    place: Any = field(repr=False)  # what the shard needs in order to copy it
    data: bytes | None = field(default=None, repr=False)
    problem: str | None = None  # why a picture cannot be read, as the rest of a sentence

    @property
    def is_picture(self) -> bool:
        return self.data is not None or self.problem is not None


class Copier(Protocol):
    def __call__(self, member: Member, data: bytes | None) -> None:
        """Adds the next member, with `data` in place of its picture unless that is None."""


class Shard(Protocol):
    """Both methods raise `Refusal` if the shard is damaged."""

    def members(self) -> Iterator[Member]: ...

    def copying(self, output: BinaryIO) -> AbstractContextManager[Copier]: ...


def is_shard(name: str) -> bool:
    return suffix_of(name) in EXTENSIONS


def is_tar(name: str) -> bool:
    return suffix_of(name) == ".tar"


def open_shard(file: BinaryIO, name: str, column: str | None) -> Shard:
    if is_tar(name):
        from readme_jax.batch.shards.tar import TarShard

        return TarShard(file)
    from readme_jax.batch.shards.parquet import ParquetShard

    return ParquetShard(file, column)
