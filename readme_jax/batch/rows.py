"""The row that a batch gives for each picture, which becomes a JSON line or Arrow columns."""

import contextlib
import pickle
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, Literal, TypeAlias, Union, get_args, get_origin, get_type_hints

from readme_jax.errors import ReadmeError, StorageFailure, reason
from readme_jax.results import Signing, Verification

MAX_SPOOLED_BYTES = 1 << 18  # rows that take more than this move from memory to a temporary file

# The class of an error that neither the picture nor the user caused: `KeyFailure`, `StorageFailure`
# or `InternalFailure`. It is not printed. Several such errors in a row stop the batch.
Fault: TypeAlias = type[ReadmeError] | None


@dataclass(frozen=True, kw_only=True)
class SignRow(Signing):
    path: str
    status: Literal["signed", "skipped", "planned", "error"]
    output: str | None
    psnr: float | None = None  # type: ignore[assignment]
    error: str | None = None
    member: str | None = None  # the picture's name within the shard at `path`
    seconds: float | None = None
    fault: Fault = field(default=None, repr=False)

    @property
    def outcome(self) -> str:
        return self.status


@dataclass(frozen=True, kw_only=True)
class VerifyRow(Verification):
    path: str
    map: str | None = None
    member: str | None = None  # the picture's name within the shard at `path`
    seconds: float | None = None
    fault: Fault = field(default=None, repr=False)

    @property
    def outcome(self) -> str:
        return str(self.verdict)


Row: TypeAlias = SignRow | VerifyRow
PATH_FIELDS = ("path", "output", "map")


class SpooledRows:
    """Buffers a shard's result rows until the whole shard succeeds, spilling to disk if needed."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(MAX_SPOOLED_BYTES)  # noqa: SIM115
        self.count = 0

    def add(self, row: Row) -> None:
        try:
            pickle.dump(row, self._file)
            self._file.flush()
        except OSError as error:
            folder = tempfile.gettempdir()
            raise StorageFailure(f"cannot write in {folder}: {reason(error)}") from None
        self.count += 1

    def __iter__(self) -> Iterator[Row]:
        self._file.seek(0)
        return (pickle.load(self._file) for _ in range(self.count))

    def __del__(self) -> None:
        with contextlib.suppress(OSError):
            self._file.close()


def fields_of(result: Signing | Verification) -> dict[str, Any]:
    """Returns a result's fields for its row, leaving out bulky ones such as the file's bytes."""
    return {each.name: getattr(result, each.name) for each in fields(result) if each.repr}


def arrow_columns(rows: Sequence[Row], row_type: type) -> dict[str, Any]:
    """Returns an Arrow column for each field, typed from the field's annotation.

    Arrow would otherwise guess from the values, and a block whose errors are all null would get
    another type than the next.
    """
    import pyarrow as pa

    def field_types(result_type: type) -> dict[str, Any]:
        hints = get_type_hints(result_type)
        return {f.name: arrow_type(hints[f.name]) for f in fields(result_type) if f.repr}

    def arrow_type(hint: Any) -> Any:
        if get_origin(hint) in (Union, UnionType):
            return arrow_type(next(part for part in get_args(hint) if part is not NoneType))
        if get_origin(hint) is tuple:
            return pa.list_(arrow_type(get_args(hint)[0]))
        if isinstance(hint, type) and is_dataclass(hint):
            return pa.struct(field_types(hint))
        return {bool: pa.bool_(), int: pa.int64(), float: pa.float64()}.get(hint, pa.string())

    values = [row.to_dict() for row in rows]
    return {
        name: pa.array([_as_utf8(value[name]) for value in values], kind)
        for name, kind in field_types(row_type).items()
    }


def _as_utf8(value: Any) -> Any:
    """Escapes what is not UTF-8, which a tar member's name may hold but Arrow's strings cannot."""
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value
