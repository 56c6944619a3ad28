"""Checks that an HEVC stream holds one still frame, and reads its size and colour.

Only headers are read. Comments give each field's name in ITU-T H.265, section 7.3.
"""

from collections.abc import Iterable, Iterator

from readme_jax.files.formats import hevc_slices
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

# The types of NAL (network abstraction layer) unit.
INTRA_SLICES = range(16, 22)
SEQUENCE_PARAMETERS = 33
PICTURE_PARAMETERS = 34
SUPPLEMENTS = (39, 40)  # SEI messages
WITHOUT_PIXELS = range(32, 41)  # parameter sets, delimiters, filler and SEI

# The SEI messages that do not change how a standard-range frame is shown: timing (0, 1, 6),
# filler (3), user data (4, 5), active parameters (129), a checksum (132), light levels (137, 144,
# 148), and descriptions of alpha and depth (165, 177). Others can rotate or recolour the frame.
HARMLESS_MESSAGES = (0, 1, 3, 4, 5, 6, 129, 132, 137, 144, 148, 165, 177)
MAX_MESSAGES = 32  # in one SEI unit
MAX_SUPPLEMENT_BYTES = 1 << 16

CONFIG_FIXED_BYTES = 23  # the length of the fields in `hvcC` that come before its NAL units
UNIT_HEADER_BYTES = 2
SLICE_START_BYTES = 32  # enough to reach a slice's address
START_CODE = b"\0\0\1"
FIRST_SLICE = 0x80  # first_slice_segment_in_pic_flag
PROFILE_BITS = 88
LEVEL_BITS = 8
EXPLICIT_ASPECT_RATIO = 255
MAX_PADDING_PIXELS = 63  # an encoder rounds each side up to whole blocks of at most 64
MAX_REFERENCE_SETS = 64
MAX_PICTURE_PARAMETER_SETS = 64
MAX_BLOCK_SIDE_BITS = 6  # a coding tree block is at most 64 pixels wide


def codings(config: bytes, streams: Iterable[bytes]) -> set[Coding]:
    """Describes the streams that share the `hvcC` property `config`.

    Raises:
        NotPlainError: unless each stream is exactly one frame.
    """
    require(len(config) >= CONFIG_FIXED_BYTES, DAMAGED)
    length_bytes = (config[21] & 3) + 1
    shared = list(_config_units(config))
    require(not _slices(shared), NOT_ONE_FRAME)
    parameter_sets = {unit for unit in shared if _kind(unit) == SEQUENCE_PARAMETERS}
    require(len(parameter_sets) == 1, NOT_ONE_FRAME)
    coding, blocks = _sequence(*parameter_sets)
    shared_layouts = _picture_parameters(shared)
    for stream in streams:
        units = list(_stream_units(stream, length_bytes))
        slices = _slices(units)
        starts = [bool(unit[UNIT_HEADER_BYTES] & FIRST_SLICE) for unit in slices]
        require(starts[:1] == [True] and not any(starts[1:]), NOT_ONE_FRAME)
        # A decoder may drop a slice whose type or temporal layer is not the frame's.
        require(len({unit[:UNIT_HEADER_BYTES] for unit in slices}) == 1, NOT_ONE_FRAME)
        repeated = {unit for unit in units if _kind(unit) == SEQUENCE_PARAMETERS}
        require(repeated <= parameter_sets, CONTRADICTS_BOXES)
        headers = [_payload(unit[:SLICE_START_BYTES]) for unit in slices]
        hevc_slices.check_order(headers, shared_layouts + _picture_parameters(units), blocks)
    return {coding}


def _picture_parameters(units: list[bytes]) -> list[bytes]:
    """Returns the payload of each picture parameter set among `units`."""
    found = {unit for unit in units if _kind(unit) == PICTURE_PARAMETERS}
    require(len(found) <= MAX_PICTURE_PARAMETER_SETS, DAMAGED)
    return [_payload(unit[:MAX_HEADER_BYTES]) for unit in found]


def _unit_at(data: bytes, at: int, length_bytes: int) -> tuple[bytes, int]:
    """Returns the unit whose length is written at `at`, and the offset after it."""
    start = at + length_bytes
    end = start + int.from_bytes(data[at:start])
    require(start + UNIT_HEADER_BYTES <= end <= len(data), DAMAGED)
    return data[start:end], end


def _config_units(config: bytes) -> Iterator[bytes]:
    at, total = CONFIG_FIXED_BYTES, 0
    for _ in range(config[CONFIG_FIXED_BYTES - 1]):
        count = int.from_bytes(config[at + 1 : at + 3])
        at, total = at + 3, total + count
        require(total <= MAX_UNITS, DAMAGED)
        for _ in range(count):
            unit, at = _unit_at(config, at, 2)
            yield unit


def _stream_units(stream: bytes, length_bytes: int) -> Iterator[bytes]:
    at = 0
    for _ in range(MAX_UNITS):
        if at == len(stream):
            return
        unit, at = _unit_at(stream, at, length_bytes)
        yield unit
    require(at == len(stream), DAMAGED)


def _kind(unit: bytes) -> int:
    return unit[0] >> 1


def _payload(unit: bytes) -> bytes:
    """Returns a unit without its header and its emulation prevention bytes."""
    return unit[UNIT_HEADER_BYTES:].replace(b"\0\0\3", b"\0\0")


def _slices(units: list[bytes]) -> list[bytes]:
    """Returns the units that hold pixels, and requires every other to be of a known type."""
    slices = []
    for unit in units:
        layer = int.from_bytes(unit[:UNIT_HEADER_BYTES]) >> 3 & 0x3F
        # A unit may not contain a start code, since a decoder that splits the stream at start codes
        # would find another unit inside it.
        require(layer == 0 and START_CODE not in unit, NOT_ONE_FRAME)
        if _kind(unit) in INTRA_SLICES:
            require(len(unit) > UNIT_HEADER_BYTES, DAMAGED)
            slices.append(unit)
        elif _kind(unit) in SUPPLEMENTS:
            _check_messages(unit)
        else:
            require(_kind(unit) in WITHOUT_PIXELS, NOT_ONE_FRAME)
    return slices


def _check_messages(unit: bytes) -> None:
    """Requires every SEI message in a unit to be of a type that cannot change the picture."""
    require(len(unit) <= MAX_SUPPLEMENT_BYTES, UNKNOWN_FEATURE)
    rest = _payload(unit)
    for _ in range(MAX_MESSAGES):
        if len(rest) < 2:  # only the stop bit is left
            return
        require(rest[0] in HARMLESS_MESSAGES, UNKNOWN_FEATURE)
        # The length is a run of bytes of 255 and one smaller byte, all added together.
        after_run = rest[1:].lstrip(b"\xff")
        length = 255 * (len(rest) - 1 - len(after_run)) + int.from_bytes(after_run[:1])
        rest = after_run[1 + length :]
    require(len(rest) < 2, UNKNOWN_FEATURE)


def _sequence(unit: bytes) -> tuple[Coding, tuple[int, int]]:
    """Reads a sequence parameter set. Returns its coding, and its size in coding tree blocks."""
    reader = BitReader(_payload(unit[:MAX_HEADER_BYTES]))
    reader.read(4)  # sps_video_parameter_set_id
    sub_layers = reader.read(3)
    reader.read(1)  # sps_temporal_id_nesting_flag
    _skip_profiles(reader, sub_layers)
    reader.golomb()  # sps_seq_parameter_set_id
    (width, height), size = _sizes(reader)
    bits = reader.golomb() + 8
    reader.golomb()  # bit_depth_chroma_minus8
    order_count_bits = reader.golomb() + 4
    buffer_descriptions = sub_layers + 1 if reader.read(1) else 1
    reader.skip_golombs(3 * buffer_descriptions)
    block_side_bits = 3 + reader.golomb() + reader.golomb()
    require(block_side_bits <= MAX_BLOCK_SIDE_BITS, DAMAGED)
    block_side = 1 << block_side_bits
    reader.skip_golombs(4)  # the sizes and depths of transform blocks
    if reader.read(1) and reader.read(1):  # scaling lists are enabled, and are given here
        _skip_scaling_lists(reader)
    reader.read(2)  # amp_enabled_flag, sample_adaptive_offset_enabled_flag
    if reader.read(1):  # pcm_enabled_flag
        reader.read(8)
        reader.skip_golombs(2)
        reader.read(1)
    _skip_reference_sets(reader)
    if reader.read(1):  # long_term_ref_pics_present_flag
        reader.read(reader.golomb() * (order_count_bits + 1))
    reader.read(2)  # sps_temporal_mvp_enabled_flag, strong_intra_smoothing_enabled_flag
    has_usability_information = reader.read(1)
    coding = Coding(size, bits, _colour(reader) if has_usability_information else Colour())
    return coding, (-(-width // block_side), -(-height // block_side))


def _skip_profiles(reader: BitReader, sub_layers: int) -> None:
    reader.read(PROFILE_BITS + LEVEL_BITS)
    present = [(reader.read(1), reader.read(1)) for _ in range(sub_layers)]
    if sub_layers:
        reader.read(2 * (8 - sub_layers))
    for has_profile, has_level in present:
        reader.read(PROFILE_BITS * has_profile + LEVEL_BITS * has_level)


def _sizes(reader: BitReader) -> tuple[tuple[int, int], tuple[int, int]]:
    """Reads the frame's size, with and without the padding that its conformance window removes."""
    chroma_format = reader.golomb()  # 0 to 3: grey, 4:2:0, 4:2:2, 4:4:4
    if chroma_format == 3:
        require(not reader.read(1), UNKNOWN_FEATURE)  # separate_colour_plane_flag
    width, height = reader.golomb(), reader.golomb()
    if not reader.read(1):  # conformance_window_flag
        return (width, height), (width, height)
    # The window is measured in chroma samples.
    cut_across = (reader.golomb() + reader.golomb()) * (2 if chroma_format in (1, 2) else 1)
    cut_down = (reader.golomb() + reader.golomb()) * (2 if chroma_format == 1 else 1)
    require(max(cut_across, cut_down) <= MAX_PADDING_PIXELS, "its crop hides part of the picture")
    return (width, height), (width - cut_across, height - cut_down)


def _skip_scaling_lists(reader: BitReader) -> None:
    # For each size of block: how many lists it has, and how many numbers are in each.
    for lists, numbers in ((6, 16), (6, 64), (6, 65), (2, 65)):
        for _ in range(lists):
            is_explicit = reader.read(1)
            reader.skip_golombs(numbers if is_explicit else 1)


def _skip_reference_sets(reader: BitReader) -> None:
    """Skips the short-term reference picture sets, which video encoders write even for a still."""
    count = reader.golomb()
    require(count <= MAX_REFERENCE_SETS, DAMAGED)
    pictures = 0  # in the previous set
    for index in range(count):
        if index and reader.read(1):  # inter_ref_pic_set_prediction_flag
            reader.read(1)  # delta_rps_sign
            reader.golomb()  # abs_delta_rps_minus1
            # used_by_curr_pic_flag, or else use_delta_flag
            pictures = sum(reader.read(1) or reader.read(1) for _ in range(pictures + 1))
        else:
            pictures = reader.golomb() + reader.golomb()
            for _ in range(pictures):
                reader.golomb()
                reader.read(1)


def _colour(reader: BitReader) -> Colour:
    """Reads the video usability information, and requires a whole, progressive frame."""
    if reader.read(1) and reader.read(8) == EXPLICIT_ASPECT_RATIO:
        reader.read(32)
    if reader.read(1):  # overscan_info_present_flag
        reader.read(1)
    colour = Colour()
    if reader.read(1):  # video_signal_type_present_flag
        reader.read(3)  # video_format
        full_range = bool(reader.read(1))
        if reader.read(1):  # colour_description_present_flag
            colour = Colour(reader.read(8), reader.read(8), reader.read(8))
        colour = colour._replace(full_range=full_range)
    if reader.read(1):  # chroma_loc_info_present_flag
        reader.skip_golombs(2)
    reader.read(1)  # neutral_chroma_indication_flag
    require(not reader.read(1), NOT_ONE_FRAME)  # field_seq_flag
    reader.read(1)  # frame_field_info_present_flag
    if reader.read(1):  # default_display_window_flag, a crop that only some decoders apply
        require(not any(reader.golomb() for _ in range(4)), UNKNOWN_FEATURE)
    return colour
