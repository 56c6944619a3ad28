"""The interface that both schemes implement. Code outside a scheme uses nothing else of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from pkgutil import resolve_name
from typing import Any, ClassVar, Generic, Literal, TypeAlias, TypeVar

from readme_jax.evidence.findings import Evidence, Finding, Reading, Unvouched
from readme_jax.files.storage import StrPath
from readme_jax.imaging.frame import Array
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import View
from readme_jax.keys.keyring import Keyring
from readme_jax.networks.backbone import Backbone, load_backbone
from readme_jax.schemes import SchemeName, entry_named
from readme_jax.sources import Source

Strength: TypeAlias = Literal["faint", "normal", "web", "strong"]
ReadingT = TypeVar("ReadingT", bound=Reading)
# A decoded watermark, together with whatever the scheme's checks compute from the copy.
ContentT = TypeVar("ContentT")

SIGNED_AGAIN = "it already carried a signature, which this one replaces"
FRAGILE_MARK = "its mark is fragile: it may not survive shrinking or a low quality"
FAINT_WITHOUT_RECORD = (
    "a faint mark may not survive shrinking or cropping; "
    "keep its record with --records, so that such copies can be traced"
)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The signing options that a scheme needs."""

    strength: Strength = "normal"
    keep_size: bool = False
    source: Source | None = None
    record: bool = False  # whether a C2PA record is made too; the watermark signs this fact
    # Encodes a picture at the quality that the user asked for, and decodes it again. The scheme
    # uses it to choose a strength that survives that quality.
    coded: Callable[[Picture], Picture] | None = None


@dataclass(frozen=True)
class Attempt:
    """One marked copy of a picture, which the signer has yet to check."""

    original: Picture  # unmarked, at the output's size
    marked: Picture
    mark_id: str | None = None
    message: bytes | None = None  # the payload and its signature, which the watermark carries


class Variation(Enum):
    """The corrections to try on a copy that did not verify at first."""

    LOST_PROFILE = auto()  # restore the colour profile that the picture had when it was signed
    REFINED = auto()  # refit the watermark's position and amplitude, using its decoded bits
    WINDOWED = auto()  # leave out a surrounding page or border
    OUTLINED = auto()  # compare only the part that aligns with the picture in the signer's record
    RECOLOURED = auto()  # undo a filter, or another change to all of the colours


class Scheme(ABC, Generic[ReadingT, ContentT]):
    """A way to hide a signed description of a picture in its pixels, and check a copy by it."""

    name: ClassVar[SchemeName]
    makes_records: ClassVar[bool] = False
    format_version: ClassVar[int]  # the version of the watermark format that this scheme writes
    # The signer may check its output at a reduced size, with at least this many pixels along the
    # shorter side. None means that every pixel is needed.
    decoding_side: ClassVar[float | None]

    def __init__(self, backbone: Backbone) -> None:
        self.backbone = backbone

    @abstractmethod
    def accept(self, options: Options) -> None:
        """Raises `ReadmeError` for an option that this scheme does not support."""

    @abstractmethod
    def attempts(
        self, picture: Picture, key: Any, time: int, options: Options
    ) -> Iterator[Attempt]:
        """Yields a marked copy, and then more strongly marked ones in case it does not verify."""

    @abstractmethod
    def read(self, view: View, keys: Keyring, quick: bool) -> ReadingT | Unvouched:
        """Decodes the watermark's payload and checks its signature.

        With `quick`, it does not search for a watermark that was cropped, turned or moved.
        """

    def read_own_output(self, view: View, keys: Keyring) -> ReadingT | Unvouched:
        """Reads the watermark as `read` does, in a picture that the signer has just marked.

        That picture is undamaged, so a scheme may skip the slow steps that recover damaged copies.
        """
        return self.read(view, keys, quick=True)

    @abstractmethod
    def content_of(self, reading: ReadingT) -> ContentT:
        """Returns the scheme's working data for a copy, which `measure`, `vary` and `locate` take.

        The object must keep `reading` as an attribute of that name.
        """

    def vary(self, content: ContentT, variation: Variation) -> ContentT | None:
        """Applies one correction to the working data from `content_of`, and returns the result.

        Returns None if the correction does not apply to this copy.
        """
        return None

    def with_profile(self, content: ContentT, profile: bytes) -> ContentT:
        """Returns the copy's working data as it would be if the copy had this colour profile."""
        return content

    def colour_misfit(self, content: ContentT) -> float:
        """Returns how far the copy's coarse colours are from the signed ones. Lower is nearer."""
        return 0.0

    @abstractmethod
    def measure(self, content: ContentT) -> Evidence:
        """Compares the copy with the signed description that its watermark carries."""

    def locate(self, content: ContentT, evidence: Evidence, changes: list[Finding]) -> Evidence:
        """Adds the regions of the copy in which the `changes` lie, if the scheme can tell."""
        return evidence

    @abstractmethod
    def embed_bits(self, picture: Picture, bits: Array, strength: float) -> Picture:
        """Hides `(64, 64)` bits, a row for each patch, and signs nothing."""

    @abstractmethod
    def read_bits(self, picture: Picture, strength: float) -> Array:
        """Returns the `(64, 64)` log-odds of the bits that `embed_bits` hid."""


def load_scheme(
    name: SchemeName, model: StrPath | None = None, device: str = "auto", threads: int | None = None
) -> Scheme[Any, Any]:
    """Imports the named scheme, and builds it with the given model or the shipped one."""
    return resolve_name(entry_named(name).implementation)(
        load_backbone(name, model, device, threads)
    )
