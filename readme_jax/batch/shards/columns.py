"""Finding, reading and replacing the values of an Arrow table at any depth of structs and lists."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, NamedTuple, TypeAlias

import pyarrow as pa

from readme_jax.batch.shards.other_formats import other_format_problem
from readme_jax.errors import Refusal
from readme_jax.files.names import sniff
from readme_jax.files.storage import HEAD_BYTES

# A value's row, followed by its index in each list that it lies in.
Address: TypeAlias = tuple[int, ...]

BYTES_TYPES = (pa.binary(), pa.large_binary(), pa.binary_view())
LIST_TYPES = (
    pa.ListType,
    pa.MapType,  # a list of structs, each with a key and a value
    pa.LargeListType,
    pa.FixedSizeListType,
    pa.ListViewType,
    pa.LargeListViewType,
)
# Hugging Face stores a picture as a struct of these two fields.
BYTES_FIELD = "bytes"
PATH_FIELD = "path"


class _Found(NamedTuple):
    """Where a column's values lie within one batch of rows."""

    values: Any  # the innermost array
    parent: Any  # the struct or list array that holds it, or None
    positions: dict[Address, int | None]  # each value's index in `values`; None in a null struct


@dataclass(frozen=True)
class Column:
    """A leaf of a schema: a top-level column of plain values, or such a field nested in one."""

    name: str  # the names of its fields joined by dots, such as `page.scan`
    number: int  # its index among the schema's leaves, which is also its Parquet column index
    steps: tuple[int, ...]  # the top-level column's index, and then each child's on the way down
    lists: int  # how many lists it lies in
    type: Any

    @property
    def holds_bytes(self) -> bool:
        kind = self.type.value_type if pa.types.is_dictionary(self.type) else self.type
        return kind in BYTES_TYPES

    def values(self, batch: Any) -> dict[Address, Any]:
        """Returns the column's values in a record batch, in order, as Python objects."""
        values, _, positions = self._find(batch.column(self.steps[0]))
        return {key: None if at is None else values[at].as_py() for key, at in positions.items()}

    def pictures(self, batch: Any) -> Iterator[tuple[Address, bytes | None, str | None]]:
        """Yields each value's address, with its bytes or else the reason that it has none."""
        values, parent, positions = self._find(batch.column(self.steps[0]))
        has_paths = isinstance(parent, pa.StructArray) and PATH_FIELD in _field_names(parent.type)
        for address, at in positions.items():
            if at is not None and (data := values[at].as_py()) is not None:
                yield address, data, None
            elif at is not None and has_paths and (path := parent[at][PATH_FIELD]).is_valid:
                yield address, None, f"holds no bytes, but only the path {path}"
            else:
                yield address, None, "is null"

    def holds_a_picture(self, batch: Any) -> bool:
        """Returns whether any value in the batch starts with an image format's magic bytes."""
        heads = (data[:HEAD_BYTES] for _, data, _ in self.pictures(batch) if data)
        return any(sniff(head) or other_format_problem("", head) for head in heads)

    def with_values(self, batch: Any, new: Mapping[Address, bytes]) -> Any:
        """Returns the batch with new values at these addresses, and all else as it was."""
        index = self.steps[0]
        # Concatenating makes a compact copy. A slice would share its parent's whole buffers.
        array = pa.concat_arrays([batch.column(index)])
        old, _, positions = self._find(array)
        by_position = {positions[address]: data for address, data in new.items()}
        values = [by_position.get(at) or value.as_py() for at, value in enumerate(old)]
        array = _with_leaf(array, self.steps[1:], pa.array(values, old.type))
        arrays = [*batch.columns[:index], array, *batch.columns[index + 1 :]]
        return pa.RecordBatch.from_arrays(arrays, schema=batch.schema)

    def _find(self, top_level: Any) -> _Found:
        """Walks down from the top-level array, and keeps track of where each value is."""
        array, parent = _storage(top_level), None
        positions: dict[Address, int | None] = {(row,): row for row in range(len(array))}
        for step in self.steps[1:]:
            valid = array.is_valid().to_pylist()
            positions |= {key: None for key, at in positions.items() if at is None or not valid[at]}
            if not isinstance(array, pa.StructArray):
                positions = _positions_of_items(array, positions)
            array, parent = _storage(_children(array)[step]), array
        return _Found(array, parent, positions)


def columns_of(schema: Any) -> list[Column]:
    """Returns all the leaves of a schema, in order."""
    numbers = count()

    def leaves(kind: Any, name: str, steps: tuple[int, ...], lists: int) -> Iterator[Column]:
        kind = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
        if isinstance(kind, LIST_TYPES):
            yield from leaves(kind.field(0).type, name, (*steps, 0), lists + 1)
        elif isinstance(kind, pa.StructType):
            for index, field in enumerate(kind):
                # Hugging Face's `image.bytes` is called just `image`, after its struct.
                inner_name = name if field.name == BYTES_FIELD else f"{name}.{field.name}"
                yield from leaves(field.type, inner_name, (*steps, index), lists)
        else:
            yield Column(name, next(numbers), steps, lists, kind)

    nested = (leaves(field.type, field.name, (index,), 0) for index, field in enumerate(schema))
    return [column for each in nested for column in each]


def picture_columns(schema: Any, names: Sequence[str]) -> list[Column]:
    """Returns the columns of pictures that these names mean, in the schema's order.

    With no names, it returns the only top-level column of bytes or, failing that, the only nested
    one. A name of a struct or a list means every column of bytes inside it.
    """
    candidates = [column for column in columns_of(schema) if column.holds_bytes]
    if not candidates:
        raise Refusal("has no column of bytes, or of struct<bytes, path>")
    if names:
        chosen = {each.number: each for name in names for each in _named(candidates, name)}
        return [chosen[number] for number in sorted(chosen)]
    top_level = [column for column in candidates if _is_plain(column, schema)]
    if len(top_level or candidates) > 1:
        listed = _listed(candidates)
        raise Refusal(f"has several columns that may hold pictures ({listed}); add --column")
    return top_level or candidates


def words_column(schema: Any, name: str, option: str, pictures: Sequence[Column]) -> Column:
    """Returns the column with each picture's caption or id. `option` says which, for errors."""
    columns = columns_of(schema)
    named = [column for column in columns if column.name == name]
    if len(named) != 1:
        others = _listed([column for column in columns if not column.holds_bytes]) or "no others"
        raise Refusal(f"has no single column named {name} for --{option}-from; it has {others}")
    if named[0].lists > min(column.lists for column in pictures):
        raise Refusal(f"has a list in its column {name}, but a picture takes one {option}")
    return named[0]


def _named(candidates: list[Column], name: str) -> list[Column]:
    exact = [each for each in candidates if name in (each.name, f"{each.name}.{BYTES_FIELD}")]
    inside = [each for each in candidates if each.name.startswith(f"{name}.")]
    if len(exact) > 1 or not (exact or inside):
        raise Refusal(
            f"has no single column of pictures named {name}; it has {_listed(candidates)}"
        )
    # If a struct or list holds just one column of pictures, that column takes the name that the
    # user gave, so that reports show the same name.
    return exact or (inside if len(inside) > 1 else [replace(inside[0], name=name)])


def _is_plain(column: Column, schema: Any) -> bool:
    """Returns whether this is a top-level column of bytes, or of Hugging Face's pictures."""
    field = schema.field(column.steps[0])
    is_picture_struct = isinstance(field.type, pa.StructType) and len(column.steps) == 2
    is_own_column = column.name == field.name and column.type in BYTES_TYPES
    return is_own_column and (is_picture_struct or field.type in BYTES_TYPES)


def _listed(columns: Sequence[Column]) -> str:
    return ", ".join(column.name for column in columns)


def _field_names(struct_type: Any) -> list[str]:
    return [field.name for field in struct_type]


def _storage(array: Any) -> Any:
    """Returns the plain array behind an extension array, and any other array as it is."""
    return array.storage if isinstance(array, pa.ExtensionArray) else array


def _children(array: Any) -> list[Any]:
    """Returns a struct array's fields, or the one array that holds all of a list array's items."""
    if isinstance(array, pa.StructArray):
        return [array.field(index) for index in range(array.type.num_fields)]
    return [array.values]


def _positions_of_items(
    lists: Any, positions: Mapping[Address, int | None]
) -> dict[Address, int | None]:
    """Returns where the items of the lists at these positions are. A null list has no items."""
    items: dict[Address, int | None] = {}
    for address, at in positions.items():
        if at is None:
            continue
        if isinstance(lists, pa.FixedSizeListArray):
            start = (lists.offset + at) * lists.type.list_size
        else:
            start = lists.offsets[at].as_py()
        items.update({(*address, index): start + index for index in range(len(lists[at]))})
    return items


def _with_leaf(array: Any, steps: Sequence[int], leaf: Any) -> Any:
    """Returns a nested array with `leaf` in place of the array that `steps` lead to."""
    if isinstance(array, pa.ExtensionArray):
        return pa.ExtensionArray.from_storage(array.type, _with_leaf(array.storage, steps, leaf))
    if not steps:
        return leaf
    children = _children(array)
    children[steps[0]] = _with_leaf(children[steps[0]], steps[1:], leaf)
    own_buffers = array.buffers()[: array.type.num_buffers]  # its nulls, and a list's offsets
    return pa.Array.from_buffers(array.type, len(array), own_buffers, children=children)
