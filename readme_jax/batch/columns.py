"""Arrow columns for rows, typed from the rows' annotations.

Arrow would otherwise guess from the values, and a block whose errors are all null would get
another type than the next.
"""

from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import pyarrow as pa

from readme_jax.batch.rows import Row

SCALARS = {bool: pa.bool_(), int: pa.int64(), float: pa.float64()}  # all else is text


def columns_of(rows: Sequence[Row], row_type: type) -> dict[str, Any]:
    values = [row.to_dict() for row in rows]
    return {
        name: pa.array([value[name] for value in values], kind)
        for name, kind in _field_types(row_type).items()
    }


def _field_types(result_type: type) -> dict[str, Any]:
    hints = get_type_hints(result_type)
    return {
        field.name: _arrow_type(hints[field.name]) for field in fields(result_type) if field.repr
    }


def _arrow_type(hint: Any) -> Any:
    if get_origin(hint) in (Union, UnionType):
        return _arrow_type(next(part for part in get_args(hint) if part is not NoneType))
    if get_origin(hint) is tuple:
        return pa.list_(_arrow_type(get_args(hint)[0]))
    if isinstance(hint, type) and is_dataclass(hint):
        return pa.struct(_field_types(hint))
    return SCALARS.get(hint, pa.string())
