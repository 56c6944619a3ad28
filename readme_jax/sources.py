"""What a signer may say about where a picture came from."""

from typing import Literal, NamedTuple, TypeAlias

Source: TypeAlias = Literal["capture", "generated", "edited", "ai-edited"]

AI_SOURCES = ("generated", "ai-edited")
# IPTC's digital source types. These URLs are only identifiers, and are never fetched.
IPTC_VOCABULARY = "http://cv.iptc.org/newscodes/digitalsourcetype/"
SOURCE_TYPES = {
    "capture": IPTC_VOCABULARY + "digitalCapture",
    "generated": IPTC_VOCABULARY + "trainedAlgorithmicMedia",
    "edited": IPTC_VOCABULARY + "humanEdits",
    "ai-edited": IPTC_VOCABULARY + "compositeWithTrainedAlgorithmicMedia",
}


class Label(NamedTuple):
    """What a file's metadata says of a picture that was made or changed with AI."""

    source: Source
    generator: str | None = None
    generator_version: str | None = None


def as_in_mark(source: Source | None) -> Source | None:
    """Returns the source to put in the watermark's payload.

    The payload has no value for `ai-edited`, so that is written as `generated`.
    """
    return "generated" if source == "ai-edited" else source
