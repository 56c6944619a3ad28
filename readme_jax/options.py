"""The options of signing and of verifying, each as one frozen object that is checked when made.

The command, a batch, Ray and pickling all pass these objects on whole. To add an option, declare a
field here, and a parameter of the same name in the public functions and the command. Its default
must keep the earlier behaviour, because receipts and pickles leave out options at their defaults.
"""

# ruff: noqa: RUF009 (`_option` returns a `dataclasses.field`, so no default is shared)

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from numbers import Integral
from typing import Any, Literal, Self, get_args

from readme_jax.errors import ReadmeError, check_choice
from readme_jax.files.codec import Quality
from readme_jax.files.storage import StrPath
from readme_jax.interface import Strength
from readme_jax.keys.files import refuse_key_text
from readme_jax.networks.device import Device
from readme_jax.networks.weights import model_folder
from readme_jax.records.places import from_anywhere
from readme_jax.results import Basis
from readme_jax.sources import AI_SOURCES, Label, Source

MAX_CAPTION_CHARACTERS = 2000  # IPTC's limit for a caption
MAX_ID_CHARACTERS = 200

# Takes an option's name and a value other than None. Returns the value to keep, or raises an error.
Check = Callable[[str, Any], Any]


def _option(default: Any, check: Check | None = None, **traits: bool) -> Any:
    """Declares an option's field.

    Args:
        traits: flags on the option. `per_picture` means that it may differ for each picture,
            through `with_options` or a column of a list or dataset. `needs_record` means that it is
            stored only in the picture's C2PA record, so one must be made. `needs_ai_source` means
            that it describes the AI system, so the source must be `generated` or `ai-edited`.
    """
    return field(default=default, metadata={"check": check, **traits})


def _one_of(choices: Any, name: str, value: Any) -> Any:
    check_choice(name, value, get_args(choices))
    return value


def _text(name: str, text: Any, max_characters: int = MAX_CAPTION_CHARACTERS) -> str:
    """Checks text that will be signed, such as a caption."""
    if not isinstance(text, str):
        raise ReadmeError(f"the {name} must be text, not {type(text).__name__}")
    refuse_key_text(text)
    if len(text) > max_characters:
        raise ReadmeError(f"the {name} has {len(text):,} characters; the limit is {max_characters}")
    try:
        text.encode()
    except UnicodeEncodeError:
        raise ReadmeError(f"the {name} is not valid UTF-8") from None
    return text


def _id(name: str, text: Any) -> str:
    return _text(name, text, MAX_ID_CHARACTERS)


def _quality(name: str, quality: Any) -> Quality:
    if isinstance(quality, Integral) and not isinstance(quality, bool) and 1 <= int(quality) <= 100:
        return int(quality)
    if isinstance(quality, str) and quality == "keep":
        return "keep"
    raise ReadmeError(f"there is no {name} {quality!r}; give a whole number from 1 to 100, or keep")


def _basis(name: str, basis: Any) -> Basis:
    check_choice("basis", basis, list(Basis))
    return Basis(basis)


def _index(name: str, index: Any) -> Any:
    """Makes a landmark index's path absolute. False, which turns tracing off, stays as it is."""
    return index if index is False else from_anywhere(name, index)


def _model(name: str, model: Any) -> Any:
    """Makes a model folder's path absolute. The folder is checked when the model is loaded."""
    refuse_key_text(model_folder(model))
    return os.path.abspath(model)


@dataclass(frozen=True, kw_only=True)
class _Options:
    """The options that signing and verifying share.

    Paths are made absolute, so that a copy in a process with another working folder finds the
    same files.
    """

    records: StrPath | None = _option(None, from_anywhere)
    model: StrPath | None = _option(None, _model)
    device: Device = _option("auto")
    threads: int | None = _option(None)

    def __post_init__(self) -> None:
        for option in fields(self):
            check, value = option.metadata["check"], getattr(self, option.name)
            if check and not (value is None and option.default is None):
                object.__setattr__(self, option.name, check(option.name, value))

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Builds the options from a function's arguments, ignoring those that are not options."""
        names = [option.name for option in fields(cls) if option.name in arguments]
        return cls(**{name: arguments[name] for name in names})

    @classmethod
    def names_with(cls, trait: str) -> tuple[str, ...]:
        """Returns the names of the options that were declared with this trait."""
        return tuple(option.name for option in fields(cls) if option.metadata.get(trait))

    def chosen(self) -> dict[str, Any]:
        """Returns the options that differ from their defaults, as keyword arguments."""
        values = ((option, getattr(self, option.name)) for option in fields(self))
        return {option.name: value for option, value in values if value != option.default}


@dataclass(frozen=True, kw_only=True)
class SignOptions(_Options):
    """The keyword arguments of `Signer`, which describes them."""

    strength: Strength = _option("normal", partial(_one_of, Strength))
    quality: Quality = _option(None, _quality)
    keep_size: bool = _option(False)
    c2pa: bool = _option(False)
    certificate: StrPath | None = _option(None, from_anywhere, needs_record=True)
    caption: str | None = _option(None, _text, per_picture=True, needs_record=True)
    creator: str | None = _option(None, _text, per_picture=True, needs_record=True)
    id: str | None = _option(None, _id, per_picture=True, needs_record=True)
    source: Source | None = _option(None, partial(_one_of, Source), per_picture=True)
    generator: str | None = _option(None, _text, per_picture=True, needs_ai_source=True)
    generator_version: str | None = _option(None, _text, per_picture=True, needs_ai_source=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in NEED_RECORD:
            if getattr(self, name) and not self.makes_record:
                raise ReadmeError(f"the {name} needs --c2pa or --records")
        for name in NEED_AI_SOURCE:
            if getattr(self, name) and self.source not in AI_SOURCES:
                words = name.replace("_", " ")
                raise ReadmeError(f"the {words} needs --source generated or ai-edited")

    @property
    def label(self) -> Label | None:
        """The label for the file's metadata, if the picture was made or changed with AI."""
        if self.source is None or self.source not in AI_SOURCES:
            return None
        return Label(self.source, self.generator, self.generator_version)

    @property
    def makes_record(self) -> bool:
        return bool(self.c2pa) or self.records is not None

    def words(self) -> dict[str, Any]:
        """Returns the options that may differ for each picture. Empty text becomes None."""
        return {name: getattr(self, name) or None for name in WORDS}


@dataclass(frozen=True, kw_only=True)
class VerifyOptions(_Options):
    """The keyword arguments of `Verifier`, which describes them."""

    quick: bool = _option(False)
    require: Basis = _option(Basis.SUMMARY, _basis)
    index: StrPath | Literal[False] | None = _option(None, _index)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.index and self.records is None:
            raise ReadmeError("an index needs the store that it was made from; give --records too")


WORDS = SignOptions.names_with("per_picture")
NEED_RECORD = SignOptions.names_with("needs_record")
NEED_AI_SOURCE = SignOptions.names_with("needs_ai_source")
