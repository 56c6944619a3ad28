"""What a scheme must offer. Code outside a scheme's own folder uses nothing else of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, ClassVar, Generic, Literal, TypeAlias, TypeVar

from readme_jax.files.storage import StrPath
from readme_jax.imaging.frame import Array
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import View
from readme_jax.keys.keyring import Keyring
from readme_jax.networks.backbone import Backbone, load_backbone
from readme_jax.notes import Note
from readme_jax.results import Source, Verdict
from readme_jax.schemes import SchemeName, entry_named
from readme_jax.timing import stage
from readme_jax.verdict.findings import Evidence, Reading, Unvouched
from readme_jax.verdict.policy import decide, log
from readme_jax.verdict.result import judgements_of

Strength: TypeAlias = Literal["normal", "web", "strong"]
ReadingT = TypeVar("ReadingT", bound=Reading)

SIGNED_AGAIN = "it already carried a signature, which this one replaces"
FRAGILE_MARK = "its mark is fragile: it may not survive shrinking or a low quality"


@dataclass(frozen=True, kw_only=True)
class Options:
    """What the signer's user asked for."""

    strength: Strength = "normal"
    keep_size: bool = False
    source: Source | None = None
    record: bool = False  # a record is made too, which the claim then says
    # What the output's own coding makes of a picture, where a quality was asked for.
    coded: Callable[[Picture], Picture] | None = None


@dataclass(frozen=True)
class Attempt:
    original: Picture  # at the output's size
    marked: Picture
    mark_id: str | None = None
    message: bytes | None = None  # the claim and its signature, which the mark carries


class Scheme(ABC, Generic[ReadingT]):
    decoding_side: ClassVar[float | None]  # pixels along the shorter side that the signer checks
    format_version: ClassVar[int]  # the one that it writes

    def __init__(self, backbone: Backbone) -> None:
        self.backbone = backbone

    @abstractmethod
    def accept(self, options: Options) -> None:
        """Raises `ReadmeError` for an option that this scheme cannot meet."""

    @abstractmethod
    def attempts(
        self, picture: Picture, key: Any, time: int, options: Options
    ) -> Iterator[Attempt]:
        """A signed copy; then, for as long as they are asked for, sturdier ones."""

    @abstractmethod
    def read(self, view: View, keys: Keyring, quick: bool) -> ReadingT | Unvouched:
        """Finds the claim, and the key that vouches for it. `quick` forbids a search."""

    @abstractmethod
    def check(self, reading: ReadingT) -> Generator[Evidence, Verdict, None]:
        """Compares the picture with its claim.

        While the verdict that is sent back is not `verified`, it may go on to a better reading.
        """

    @abstractmethod
    def embed_bits(self, picture: Picture, bits: Array, strength: float) -> Picture:
        """Hides `(64, 64)` bits, a row for each patch, and signs nothing."""

    @abstractmethod
    def read_bits(self, picture: Picture, strength: float) -> Array:
        """The log-odds of what `embed_bits` hid."""

    def examine(self, view: View, keys: Keyring, quick: bool) -> Evidence | Unvouched:
        """The evidence of the first reading that verifies, or else of the last."""
        with stage("read the mark"):
            reading = self.read(view, keys, quick)
        if isinstance(reading, Unvouched):
            return reading
        if not keys.valid_at(reading.key, reading.time):
            return Unvouched(marked=True, notes=(Note.KEY_OUT_OF_DATE.worded(),))
        readings = self.check(reading)
        with stage("compare the content"), suppress(StopIteration):
            evidence = next(readings)
            while (verdict := verdict_of(evidence)) is not Verdict.VERIFIED:
                log.debug("this reading gives %s", verdict)
                evidence = readings.send(verdict)
        return evidence


def verdict_of(evidence: Evidence | Unvouched) -> Verdict:
    """From the pixels alone, on any basis."""
    if isinstance(evidence, Unvouched):
        return Verdict.UNKNOWN_KEY if evidence.marked else Verdict.NO_SIGNATURE
    return decide(judgements_of(evidence)).verdict


def load_scheme(
    name: SchemeName, model: StrPath | None = None, device: str = "auto", threads: int | None = None
) -> Scheme[Any]:
    return resolve_name(entry_named(name).implementation)(
        load_backbone(name, model, device, threads)
    )
