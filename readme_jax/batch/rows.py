"""The row that a batch gives for each picture, which becomes a JSON line or Arrow columns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, Literal, TypeAlias, Union, get_args, get_origin, get_type_hints

from readme_jax.results import Signing, Verification


@dataclass(frozen=True, kw_only=True)
class SignRow(Signing):
    path: str
    status: Literal["signed", "skipped", "planned", "error"]
    output: str | None
    psnr: float | None = None  # type: ignore[assignment]
    error: str | None = None
    member: str | None = None  # within the shard at `path`
    seconds: float | None = None

    @property
    def outcome(self) -> str:
        return self.status


@dataclass(frozen=True, kw_only=True)
class VerifyRow(Verification):
    path: str
    map: str | None = None
    member: str | None = None  # within the shard at `path`
    seconds: float | None = None

    @property
    def outcome(self) -> str:
        return str(self.verdict)


Row: TypeAlias = SignRow | VerifyRow
PATH_FIELDS = ("path", "output", "map")


def fields_of(result: Signing | Verification) -> dict[str, Any]:
    """Gives what a row takes from a result, which is all but the bulky fields."""
    return {field.name: getattr(result, field.name) for field in fields(result) if field.repr}


def arrow_columns(rows: Sequence[Row], row_type: type) -> dict[str, Any]:
    """Gives a column for each field, typed from the field's annotation.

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
    """A tar member's name may hold bytes that Arrow's strings cannot."""
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value
