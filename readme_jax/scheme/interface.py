"""What a scheme must offer. Code outside a scheme's own folder uses nothing else of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, ClassVar, Generic, Literal, TypeAlias, TypeVar

from readme_jax.files.storage import StrPath
from readme_jax.imaging.frame import Array
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import View
from readme_jax.keys.keyring import Keyring
from readme_jax.networks.backbone import Backbone, load_backbone
from readme_jax.results import Source
from readme_jax.scheme.findings import Finding
from readme_jax.scheme.reading import Reading, Unvouched
from readme_jax.schemes import SchemeName, entry_named

Strength: TypeAlias = Literal["normal", "web", "strong"]
ReadingT = TypeVar("ReadingT", bound=Reading)

SIGNED_AGAIN = "it already carried a signature, which this one replaces"


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """What the signer's user asked for."""

    strength: Strength = "normal"
    keep_size: bool = False
    source: Source | None = None
    record: bool = False  # a record is made too, which the claim then says


@dataclass(frozen=True)
class Attempt:
    original: Picture  # at the output's size
    marked: Picture
    mark_id: str | None = None


class Scheme(ABC, Generic[ReadingT]):
    decoding_side: ClassVar[float | None]  # pixels along the shorter side that the signer checks
    format_version: ClassVar[int]  # the one that it writes

    def __init__(self, backbone: Backbone) -> None:
        self.backbone = backbone

    @abstractmethod
    def accept(self, wishes: Wishes) -> None:
        """Raises `ReadmeError` for a wish that this scheme cannot meet."""

    @abstractmethod
    def attempts(self, picture: Picture, key: Any, time: int, wishes: Wishes) -> Iterator[Attempt]:
        """A signed copy; then, for as long as they are asked for, sturdier ones."""

    @abstractmethod
    def read(self, view: View, keys: Keyring, quick: bool) -> ReadingT | Unvouched:
        """Finds the claim, and the key that vouches for it. `quick` forbids a search."""

    @abstractmethod
    def check(self, reading: ReadingT) -> list[Finding]:
        """Compares the picture with its claim."""

    def read_closer(self, reading: ReadingT, findings: Sequence[Finding]) -> ReadingT | None:
        """A better reading of the same claim, if a poor one may have caused the findings."""
        return None

    @abstractmethod
    def embed_bits(self, picture: Picture, bits: Array, strength: float) -> Picture:
        """Hides `(64, 64)` bits, a row for each patch, and signs nothing."""

    @abstractmethod
    def read_bits(self, picture: Picture, strength: float) -> Array:
        """The log-odds of what `embed_bits` hid."""


def load_scheme(
    name: SchemeName, model: StrPath | None = None, device: str = "auto", threads: int | None = None
) -> Scheme[Any]:
    return resolve_name(entry_named(name).implementation)(
        load_backbone(name, model, device, threads)
    )
