"""What the AV1 and HEVC parsers share: a reader of bits, and the description that both return."""

from typing import NamedTuple

from readme_jax.files.plain import require

UNSPECIFIED = 2  # the H.273 code for primaries, a tone curve or a matrix that is not stated
MAX_HEADER_BYTES = 4096  # far more than any sequence header needs
# The most OBUs or NAL units in one picture. AV1 allows 4,096 tiles, and HEVC 600 slices.
MAX_UNITS = 5000
MAX_GOLOMB_ZEROS = 32
DAMAGED = "its coded picture is damaged"
NOT_ONE_FRAME = "its coded picture is not a single still frame"
UNKNOWN_FEATURE = "its coded picture uses a feature that is not known to be shown alike"
CONTRADICTS_BOXES = "its coded picture contradicts its header"


class Colour(NamedTuple):
    """How samples become colours, in the codes of ITU-T H.273."""

    primaries: int = UNSPECIFIED
    curve: int = UNSPECIFIED
    matrix: int = UNSPECIFIED
    full_range: bool | None = None  # None if it is not stated


class Coding(NamedTuple):
    """What a coded stream says about its one frame."""

    size: tuple[int, int]
    bits: int
    colour: Colour


class BitReader:
    """Reads the fields of a header, most significant bit first."""

    def __init__(self, data: bytes) -> None:
        header = data[:MAX_HEADER_BYTES]
        self._value = int.from_bytes(header)
        self._bits_left = 8 * len(header)

    def read(self, bits: int) -> int:
        """Reads an unsigned number of `bits` bits."""
        require(bits <= self._bits_left, DAMAGED)
        self._bits_left -= bits
        return self._value >> self._bits_left & (1 << bits) - 1

    def golomb(self) -> int:
        """Reads an exponential-Golomb number, which is HEVC's `ue(v)` and AV1's `uvlc()`."""
        zeros = 0
        while not self.read(1):
            zeros += 1
            require(zeros < MAX_GOLOMB_ZEROS, DAMAGED)
        return (1 << zeros) - 1 + self.read(zeros)

    def skip_golombs(self, count: int) -> None:
        for _ in range(count):
            self.golomb()
