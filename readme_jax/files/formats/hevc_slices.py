"""Checks that the slices of an HEVC frame come in order, so that none is drawn over another.

Newer versions of libde265 drop a slice that is out of order, and older ones draw it. Comments give
each field's name in ITU-T H.265, section 7.3.
"""

from bisect import bisect_right
from itertools import accumulate, pairwise
from typing import NamedTuple

from readme_jax.files.formats.bitstream import DAMAGED, BitReader
from readme_jax.files.plain import require

OUT_OF_ORDER = "the slices of its coded picture are repeated or out of order"
MAX_TILES_ALONG_A_SIDE = 22  # at the standard's highest level


class Layout(NamedTuple):
    """What a picture parameter set says about the places of slices."""

    has_dependent_slices: bool
    tile_columns: list[int]  # the block at which each column of tiles starts, after the first
    tile_rows: list[int]


def check_order(slices: list[bytes], parameter_sets: list[bytes], blocks: tuple[int, int]) -> None:
    """Requires each slice to start after the one before it.

    Args:
        slices: the start of each slice's payload.
        parameter_sets: the payload of each picture parameter set.
        blocks: the frame's width and height in coding tree blocks.
    """
    if len(slices) == 1:
        return
    readers = [BitReader(payload) for payload in slices]
    for reader in readers:
        reader.read(2)  # first_slice_segment_in_pic_flag, no_output_of_prior_pics_flag
    numbers = {reader.golomb() for reader in readers}  # slice_pic_parameter_set_id
    used = {payload for payload in parameter_sets if BitReader(payload[:2]).golomb() in numbers}
    require(len(numbers) == len(used) == 1, OUT_OF_ORDER)
    layout, (columns, rows) = _layout(used.pop(), blocks), blocks
    addresses = [0]
    for reader in readers[1:]:
        reader.read(layout.has_dependent_slices)  # dependent_slice_segment_flag
        addresses.append(reader.read((columns * rows - 1).bit_length()))
    require(all(a < b for a, b in pairwise([*addresses, columns * rows])), OUT_OF_ORDER)
    # An address counts along the frame's rows, but blocks are decoded one tile after another.
    tiles = [
        (bisect_right(layout.tile_rows, row), bisect_right(layout.tile_columns, column))
        for row, column in (divmod(address, columns) for address in addresses)
    ]
    require(tiles == sorted(tiles), OUT_OF_ORDER)


def _layout(parameter_set: bytes, blocks: tuple[int, int]) -> Layout:
    reader = BitReader(parameter_set)
    reader.skip_golombs(2)  # its own number, and its sequence's
    has_dependent_slices = bool(reader.read(1))
    reader.read(6)  # from output_flag_present_flag to cabac_init_present_flag
    reader.skip_golombs(3)  # two counts of references, and init_qp_minus26
    reader.read(2)  # constrained_intra_pred_flag, transform_skip_enabled_flag
    if reader.read(1):  # cu_qp_delta_enabled_flag
        reader.golomb()
    reader.skip_golombs(2)  # pps_cb_qp_offset, pps_cr_qp_offset
    reader.read(
        4
    )  # from pps_slice_chroma_qp_offsets_present_flag to transquant_bypass_enabled_flag
    if not reader.read(1):  # tiles_enabled_flag
        return Layout(has_dependent_slices, [], [])
    reader.read(1)  # entropy_coding_sync_enabled_flag
    counts = (reader.golomb() + 1, reader.golomb() + 1)
    require(max(counts) <= MAX_TILES_ALONG_A_SIDE, DAMAGED)
    if reader.read(1):  # uniform_spacing_flag
        starts = [
            [tile * side // count for tile in range(1, count)]
            for side, count in zip(blocks, counts, strict=True)
        ]
    else:
        starts = [list(accumulate(reader.golomb() + 1 for _ in range(n - 1))) for n in counts]
    return Layout(has_dependent_slices, *starts)
