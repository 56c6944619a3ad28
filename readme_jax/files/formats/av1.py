"""Checks that an AV1 stream holds one still frame, and reads its size and colour.

Only headers are read. Comments give each field's name in the AV1 specification, section 5.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from readme_jax.files.formats.bitstream import (
    CONTRADICTS_BOXES,
    DAMAGED,
    MAX_HEADER_BYTES,
    MAX_UNITS,
    NOT_ONE_FRAME,
    UNKNOWN_FEATURE,
    BitReader,
    Coding,
    Colour,
)
from readme_jax.files.plain import require

# The types of OBU (open bitstream unit).
SEQUENCE_HEADER = 1
TEMPORAL_DELIMITER = 2
FRAME_HEADER = 3
TILE_GROUP = 4
METADATA = 5
FRAME = 6
PADDING = 15

# Flags in an OBU's first byte.
HAS_EXTENSION = 0x04
HAS_SIZE = 0x02

# Flags in the third byte of the `av1C` property.
HIGH_DEPTH = 0x40
TWELVE_BITS = 0x20
MONOCHROME = 0x10
HALF_WIDTH_CHROMA = 0x08
HALF_HEIGHT_CHROMA = 0x04
SAMPLING_FLAGS = MONOCHROME | HALF_WIDTH_CHROMA | HALF_HEIGHT_CHROMA

CONFIG_FIXED_BYTES = 4  # the length of the fields in `av1C` that come before its OBUs
MAX_SIZE_FIELD_BYTES = 8
CHOSEN_PER_FRAME = 2  # in a sequence header, this value leaves a setting to each frame
SHOWN_KEY_FRAME = 0b0001  # show_existing_frame = 0, frame_type = KEY_FRAME, show_frame = 1
PLAIN_RGB = (1, 13, 0)  # sRGB with no matrix, which implies the full range


class Unit(NamedTuple):
    kind: int
    header: bytes  # the start of its payload


class Sequence(NamedTuple):
    """The fields of a sequence header that are needed to read a frame's header."""

    coding: Coding
    sampling: int  # the chroma subsampling, encoded as in the flags of `av1C`
    reduced: bool  # reduced_still_picture_header
    screen_content_tools: int
    integer_motion: int
    frame_id_bits: int
    order_hint_bits: int
    super_resolution: bool


def bit_depth(config: bytes) -> int:
    """Returns the bits per sample that an `av1C` property states."""
    flags = int.from_bytes(config[2:3])
    if not flags & HIGH_DEPTH:
        return 8
    return 12 if flags & TWELVE_BITS else 10


def codings(config: bytes, streams: Iterable[bytes]) -> set[Coding]:
    """Describes the streams that share the `av1C` property `config`.

    Raises:
        NotPlainError: unless each stream is exactly one frame.
    """
    sequences = [_checked_sequence(stream) for stream in streams]
    found = {sequence.coding for sequence in sequences}
    # Pillow takes the number of channels from the property. If that says grey for a colour stream,
    # it shows the red, green and blue samples of the top third as a whole grey picture.
    stated = _sampling(int.from_bytes(config[2:3]))
    require(all(sequence.sampling == stated for sequence in sequences), CONTRADICTS_BOXES)
    # libheif decodes the OBUs in `av1C` before the picture's own, and libavif ignores them. So only
    # a sequence header that agrees with the picture's is allowed there.
    for unit in _units(config[CONFIG_FIXED_BYTES:]):
        require(unit.kind == SEQUENCE_HEADER, NOT_ONE_FRAME)
        require(_sequence(unit.header).coding in found, CONTRADICTS_BOXES)
    require(all(coding.bits == bit_depth(config) for coding in found), CONTRADICTS_BOXES)
    return found


def _sampling(flags: int) -> int:
    """Returns the chroma flags of `av1C`. For a monochrome stream, subsampling is ignored."""
    return MONOCHROME if flags & MONOCHROME else flags & SAMPLING_FLAGS


def _checked_sequence(stream: bytes) -> Sequence:
    units = list(_units(stream))
    if units and units[0].kind == TEMPORAL_DELIMITER:
        del units[0]
    kinds = [unit.kind for unit in units]
    in_one_unit = kinds == [SEQUENCE_HEADER, FRAME]
    in_groups = kinds[:2] == [SEQUENCE_HEADER, FRAME_HEADER] and set(kinds[2:]) == {TILE_GROUP}
    require(in_one_unit or in_groups, NOT_ONE_FRAME)
    sequence = _sequence(units[0].header)
    _check_frame(units[1].header, sequence)
    return sequence


def _units(stream: bytes) -> Iterator[Unit]:
    """Yields each OBU, except for metadata and padding, which hold no pixels."""
    at = 0
    for _ in range(MAX_UNITS):
        if at == len(stream):
            return
        flags = stream[at]
        at += 1
        if flags & HAS_EXTENSION:
            require(stream[at : at + 1] == b"\0", NOT_ONE_FRAME)  # only the base layer is allowed
            at += 1
        length, at = _leb128(stream, at) if flags & HAS_SIZE else (len(stream) - at, at)
        require(at + length <= len(stream), DAMAGED)
        kind = flags >> 3
        if kind not in (METADATA, PADDING):
            yield Unit(kind, stream[at : at + min(length, MAX_HEADER_BYTES)])
        at += length
    require(at == len(stream), DAMAGED)


def _leb128(stream: bytes, at: int) -> tuple[int, int]:
    """Returns the variable-length number at `at`, and the offset after it."""
    field = stream[at : at + MAX_SIZE_FIELD_BYTES]
    length = next((index + 1 for index, byte in enumerate(field) if byte < 0x80), 0)
    require(length, DAMAGED)
    value = sum((byte & 0x7F) << 7 * index for index, byte in enumerate(field[:length]))
    return value, at + length


def _sequence(header: bytes) -> Sequence:
    reader = BitReader(header)
    profile = reader.read(3)
    reader.read(1)  # still_picture, which some encoders leave unset
    reduced = bool(reader.read(1))
    if reduced:
        reader.read(5)  # seq_level_idx
    else:
        _check_operating_points(reader)
    width_bits = reader.read(4) + 1
    height_bits = reader.read(4) + 1
    size = (reader.read(width_bits) + 1, reader.read(height_bits) + 1)
    frame_id_bits = 0
    if not reduced and reader.read(1):  # frame_id_numbers_present_flag
        frame_id_bits = reader.read(4) + reader.read(3) + 3
    reader.read(3)  # the superblock's size, and two tools for intra prediction
    screen_content_tools = integer_motion = CHOSEN_PER_FRAME
    order_hint_bits = 0
    if not reduced:
        reader.read(4)  # tools for inter prediction
        has_order_hint = reader.read(1)
        reader.read(2 * has_order_hint)  # enable_jnt_comp, enable_ref_frame_mvs
        if not reader.read(1):  # seq_choose_screen_content_tools
            screen_content_tools = reader.read(1)
        if screen_content_tools and not reader.read(1):  # seq_choose_integer_mv
            integer_motion = reader.read(1)
        if has_order_hint:
            order_hint_bits = reader.read(3) + 1
    super_resolution = bool(reader.read(1))
    reader.read(2)  # enable_cdef, enable_restoration
    bits, colour, sampling = _colour_config(reader, profile)
    return Sequence(
        Coding(size, bits, colour),
        sampling,
        reduced,
        screen_content_tools,
        integer_motion,
        frame_id_bits,
        order_hint_bits,
        super_resolution,
    )


def _check_operating_points(reader: BitReader) -> None:
    """Requires a single operating point with no layers, so that a decoder has no choice."""
    if reader.read(1):  # timing_info_present_flag
        reader.read(64)
        if reader.read(1):  # equal_picture_interval
            reader.golomb()
        require(not reader.read(1), UNKNOWN_FEATURE)  # decoder_model_info_present_flag
    has_display_delay = reader.read(1)
    require(reader.read(5) == 0, NOT_ONE_FRAME)  # operating_points_cnt_minus_1
    require(reader.read(12) == 0, NOT_ONE_FRAME)  # operating_point_idc
    if reader.read(5) > 7:  # seq_level_idx
        reader.read(1)  # seq_tier
    if has_display_delay and reader.read(1):
        reader.read(4)


def _colour_config(reader: BitReader, profile: int) -> tuple[int, Colour, int]:
    """Returns the bits per sample, the colour, and the sampling of chroma as `av1C`'s flags."""
    bits = 8
    if reader.read(1):  # high_bitdepth
        bits = 12 if profile == 2 and reader.read(1) else 10
    monochrome = profile != 1 and reader.read(1)
    colour = Colour()
    if reader.read(1):  # color_description_present_flag
        colour = Colour(reader.read(8), reader.read(8), reader.read(8))
    full_range = (colour[:3] == PLAIN_RGB and not monochrome) or bool(reader.read(1))
    if monochrome:
        sampling = MONOCHROME
    elif profile == 1 or colour[:3] == PLAIN_RGB:
        sampling = 0
    elif profile == 0:
        sampling = HALF_WIDTH_CHROMA | HALF_HEIGHT_CHROMA
    elif bits < 12:
        sampling = HALF_WIDTH_CHROMA
    elif reader.read(1):  # subsampling_x
        sampling = HALF_WIDTH_CHROMA | HALF_HEIGHT_CHROMA * reader.read(1)
    else:
        sampling = 0
    return bits, colour._replace(full_range=full_range), sampling


def _check_frame(header: bytes, sequence: Sequence) -> None:
    """Requires a key frame that is shown, at the size that its sequence states."""
    reader = BitReader(header)
    if not sequence.reduced:
        require(reader.read(4) == SHOWN_KEY_FRAME, NOT_ONE_FRAME)
    reader.read(1)  # disable_cdf_update
    screen_content_tools = sequence.screen_content_tools
    if screen_content_tools == CHOSEN_PER_FRAME:
        screen_content_tools = reader.read(1)
    if screen_content_tools and sequence.integer_motion == CHOSEN_PER_FRAME:
        reader.read(1)  # force_integer_mv
    reader.read(sequence.frame_id_bits)
    if not sequence.reduced:
        require(not reader.read(1), CONTRADICTS_BOXES)  # frame_size_override_flag
    reader.read(sequence.order_hint_bits)
    if sequence.super_resolution and reader.read(1):  # use_superres
        reader.read(3)
    if reader.read(1):  # render_and_frame_size_different
        shown_size = (reader.read(16) + 1, reader.read(16) + 1)
        require(shown_size == sequence.coding.size, CONTRADICTS_BOXES)
