"""Reading and writing Thrift's compact protocol, in which Parquet stores its footer and indexes.

No schema is used. A struct is a dictionary from field numbers to values, so fields that this code
has never heard of are written back unchanged.
"""

from collections.abc import Iterable
from typing import Any, BinaryIO

# The protocol's type codes. A boolean field's value is its type code: TRUE or FALSE.
STOP = 0
TRUE = 1
FALSE = 2
BYTE = 3
I16 = 4
I32 = 5
I64 = 6
DOUBLE = 7
BINARY = 8
LIST = 9
SET = 10
STRUCT = 12

INTEGERS = (I16, I32, I64)
# Values of these types are kept as raw bytes of this length. A boolean in a list takes one byte.
FIXED_BYTES = {TRUE: 1, FALSE: 1, BYTE: 1, DOUBLE: 8}
MAX_NIBBLE = 15  # a field's header and a list's header each pack two numbers into one byte
MAX_VARINT_BYTES = 10


class Struct(dict[int, Any]):
    """A struct's values by field number. `types` has each field's type code."""

    def __init__(self) -> None:
        super().__init__()
        self.types: dict[int, int] = {}

    def put(self, number: int, kind: int, value: Any) -> None:
        """Sets a field that may be new. To change an existing one, plain assignment will do."""
        self[number], self.types[number] = value, kind


class List(list[Any]):
    """A list or set, with the type code of its items."""

    def __init__(self, item_type: int, items: Iterable[Any] = ()) -> None:
        super().__init__(items)
        self.item_type = item_type


def read_struct(file: BinaryIO) -> Struct:
    """Reads the struct at the file's position. It raises `ValueError` if the bytes are not one."""
    struct, number = Struct(), 0
    while (header := _read_exactly(file, 1)[0]) != STOP:
        step, kind = divmod(header, 16)
        number = number + step if step else _read_integer(file)
        struct.put(number, kind, None if kind in (TRUE, FALSE) else _read_value(file, kind))
    return struct


def struct_bytes(struct: Struct) -> bytes:
    parts, previous = [], 0
    for number in sorted(struct):
        kind, step = struct.types[number], number - previous
        if 0 < step <= MAX_NIBBLE:
            parts.append(bytes([step << 4 | kind]))
        else:
            parts.append(bytes([kind]) + _value_bytes(I16, number))
        if kind not in (TRUE, FALSE):
            parts.append(_value_bytes(kind, struct[number]))
        previous = number
    return b"".join(parts) + bytes([STOP])


def _read_value(file: BinaryIO, kind: int) -> Any:
    if kind in INTEGERS:
        return _read_integer(file)
    if kind in FIXED_BYTES:
        return _read_exactly(file, FIXED_BYTES[kind])
    if kind == BINARY:
        return _read_exactly(file, _read_varint(file))
    if kind == STRUCT:
        return read_struct(file)
    if kind in (LIST, SET):
        length, item_type = divmod(_read_exactly(file, 1)[0], 16)
        if length == MAX_NIBBLE:  # the true length is too large for the header, and follows it
            length = _read_varint(file)
        return List(item_type, (_read_value(file, item_type) for _ in range(length)))
    raise ValueError(f"Parquet uses no Thrift type {kind}")


def _value_bytes(kind: int, value: Any) -> bytes:
    if kind in INTEGERS:
        return _varint_bytes(2 * value if value >= 0 else -2 * value - 1)
    if kind == BINARY:
        return _varint_bytes(len(value)) + bytes(value)
    if kind == STRUCT:
        return struct_bytes(value)
    if kind in (LIST, SET):
        header = bytes([min(len(value), MAX_NIBBLE) << 4 | value.item_type])
        length = _varint_bytes(len(value)) if len(value) >= MAX_NIBBLE else b""
        return header + length + b"".join(_value_bytes(value.item_type, item) for item in value)
    return bytes(value)


def _read_integer(file: BinaryIO) -> int:
    """Reads a signed integer in zigzag form, where 0, 1, 2, 3 stand for 0, -1, 1, -2."""
    half, is_negative = divmod(_read_varint(file), 2)
    return -half - 1 if is_negative else half


def _read_varint(file: BinaryIO) -> int:
    """Reads an unsigned integer of seven bits a byte, lowest first. A set top bit means more."""
    value = 0
    for index in range(MAX_VARINT_BYTES):
        byte = _read_exactly(file, 1)[0]
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return value
    raise ValueError("a number is too long")


def _varint_bytes(value: int) -> bytes:
    data = bytearray()
    while value >= 0x80:
        data.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes(data) + bytes([value])


def _read_exactly(file: BinaryIO, size: int) -> bytes:
    if len(data := file.read(size)) < size:
        raise ValueError("its metadata ends too soon")
    return data
