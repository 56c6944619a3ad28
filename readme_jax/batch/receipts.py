"""Knowing which files we wrote, and from what, so that a run can be repeated.

A receipt is filed under a hash of the output's bytes, and holds one of the input's bytes, the key
and the options. It is written before the output, so a kill between the two costs only that picture.

On a disk, pictures' receipts are lines in a ledger. An object store can neither append nor lock, so
there a receipt is a label on the object itself, or else a small file of its own. A shard's receipt
is always a file of its own, with a line for each picture.
"""

import copy
import json
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, BinaryIO, Literal, TypeAlias

from cryptography.hazmat.primitives import hashes

from readme_jax.batch import ledger, locations
from readme_jax.errors import ReadmeError, StorageFailure, naming, reason
from readme_jax.files.limits import MAX_FILE_BYTES
from readme_jax.files.storage import read_file, refusing_unreadable
from readme_jax.hashing import sha256
from readme_jax.options import SignOptions
from readme_jax.records.places import is_url
from readme_jax.signer import Signer

Kind: TypeAlias = Literal["signed", "map"]

NAME = ".readme-jax-receipts"
ENCODER, DECODER = "encoder.onnx", "decoder.onnx"
ERPA = "decoder.npz"
UNCOUNTED_OPTIONS = ("model", "device", "threads")  # the model counts by its decoder
# Version 0.1's receipts hashed its encoders too. Here they are, by their decoders.
FIRST_ENCODERS = {
    "5d852d820bd872d35bda1752f55b052339bce17571641acaec39ff2cde04697a": (
        "197aca25c9e301c5b22f508889308caa7605f56f7f5446524e04cc2186f83c90"
    ),
    "70bcf6ff459a4b5810cda3f69766a23b81f1ce41ec3cfbd3df2ac909d7bab60a": (
        "c360b7c5dc054f1cc0f766ef280a01db213b5adf96431361264b99b42f3b0293"
    ),
}


@dataclass(frozen=True)
class Receipt:
    origin: str = ""  # `Settings.origin`
    format_version: int | None = None
    mark_id: str | None = None
    record: str | None = None  # within the folder of records
    member: str | None = None  # for a picture in a shard
    error: str | None = None  # why that picture was copied unsigned


class Settings:
    """All that decides a signed file, but for its input, the encoder, the device and the time."""

    def __init__(self, signer: Signer, options: SignOptions, strip: bool) -> None:
        self._key_id, self._checksums, self._strip = signer.key_id, signer.model_checksums, strip
        # An option at its default is left out, so that adding one keeps every receipt good.
        self._chosen = {
            name: _counted(name, value)
            for name, value in options.chosen().items()
            if name not in UNCOUNTED_OPTIONS
        }

    def including(self, more: dict[str, Any]) -> "Settings":
        """Gives a copy in which one task's own choices count too, where it has any."""
        other = copy.copy(self)
        other._chosen = self._chosen | {name: value for name, value in more.items() if value}
        return other

    def origin(self, source_hash: bytes, format_name: str | None) -> str:
        parts = [self._key_id, self._checksums[DECODER], self._strip, format_name, self._chosen]
        if ERPA in self._checksums:  # a model with its own ERPA writes marks that only it reads
            parts.append(self._checksums[ERPA])
        return sha256(source_hash, json.dumps(parts, sort_keys=True).encode()).hex()

    def as_first_released(self, format_name: str | None) -> list[str]:
        """Gives the texts that version 0.1 may have hashed, if it had all of these options."""
        chosen = dict(self._chosen)
        strength, keep_size = chosen.pop("strength", None), chosen.pop("keep_size", False)
        if chosen or strength not in (None, "strong"):
            return []
        models, decoder = [self._checksums], self._checksums[DECODER]
        if decoder in FIRST_ENCODERS:
            models.insert(0, {ENCODER: FIRST_ENCODERS[decoder], DECODER: decoder})
        rest = [strength == "strong", keep_size, self._strip, format_name]
        return [json.dumps([self._key_id, model, *rest]) for model in models]


def _counted(name: str, value: Any) -> Any:
    """Paths may change between runs and machines, so what they lead to counts instead."""
    if name == "certificate":
        with naming(f"the certificate {value}"):
            return sha256(read_file(Path(value), MAX_FILE_BYTES)).hex()
    return True if name == "records" else value  # the job looks for the record itself


@dataclass(frozen=True)
class Receipts:
    """The receipts of one output.

    Args:
        single: the output is the run's only one. Its receipt then goes to the user's cache if it
            can, so that one file leaves no litter.
        read_only: looking must write nothing, not even an index.
    """

    output: str
    single: bool = False
    read_only: bool = False

    def write_with(self, data: bytes, kind: Kind, receipt: Receipt, replace: bool) -> None:
        """Writes the receipt, and then the output."""
        text, key, label = _as_text(receipt), _key(kind, sha256(data)), None
        if not is_url(self.output):
            self._append(text, key)
        elif locations.remote().takes_labels(self.output):
            label = f"{text.decode()} {key}"
        else:
            locations.write(self._own_files(key)[0], text, replace=True)
        locations.write(self.output, data, replace, label)

    def of_output(self, kind: Kind, data: bytes) -> list[Receipt]:
        """Gives the receipts for these bytes. Any of them shows that we wrote the output."""
        key = _key(kind, sha256(data))
        if not is_url(self.output):
            # The tab parts a receipt from a line before it that a full disk cut short.
            texts = [line.rpartition(b"\t")[2] for line in self._find(key)]
        elif locations.remote().takes_labels(self.output):
            with naming(self.output), refusing_unreadable():
                text, _, labelled = locations.remote().label(self.output).rpartition(" ")
            texts = [text.encode()] if labelled == key else []
        else:
            texts = [locations.read_if_there(self._own_files(key)[0]) or b""]
        return list(_parsed(texts))

    def of_signing(
        self, source: bytes, data: bytes, settings: Settings, format_name: str | None
    ) -> Receipt | None:
        """Gives the receipt which shows that `data` is `source`, signed with these settings."""
        source_hash = sha256(source)
        origin = settings.origin(source_hash, format_name)
        for receipt in self.of_output("signed", data):
            if receipt.origin == origin:
                return receipt
        for text in [] if is_url(self.output) else settings.as_first_released(format_name):
            if self._find(sha256(source_hash, sha256(data), text.encode()).hex()):
                return Receipt(origin, format_version=1)
        return None

    def write_for_shard(
        self, origin: str, output_hash: bytes, receipts: Callable[[], Iterable[Receipt]]
    ) -> None:
        """Keeps a receipt for each of a shard's pictures."""
        places = self._own_files(_key(origin, output_hash))
        for place in places:
            try:
                with locations.drafting(place, replace=True) as file:
                    file.writelines(_as_text(receipt) + b"\n" for receipt in receipts())
                return
            except ReadmeError:
                if place == places[-1]:
                    raise

    def of_shard(self, origin: str, output_hash: bytes) -> Iterator[Receipt]:
        """Gives the receipts that were kept for this output and origin, if there are any."""
        places = self._own_files(_key(origin, output_hash))
        if place := next(filter(locations.exists, places), None):
            with naming(place), locations.opened(place) as file:
                yield from _parsed(file)

    def _own_files(self, key: str) -> list[str]:
        """Gives the places for a receipt that is a file of its own, the best first."""
        beside = locations.join(os.path.dirname(self.output), f"{NAME}-{key}")
        cached = self.single and not is_url(self.output)
        return [str(_cache() / f"receipts-{key}"), beside] if cached else [beside]

    def _ledgers(self) -> list[Path]:
        """Gives the ledgers, the best first. The last serves if a colleague owns the other."""
        shared = Path(self.output).parent / NAME
        own = shared.with_name(f"{NAME}-{os.getuid() if hasattr(os, 'getuid') else 'more'}")
        return [_cache() / "receipts", shared, own] if self.single else [shared, own]

    def _append(self, text: bytes, key: str) -> None:
        for path in self._ledgers():
            try:
                return ledger.append(path, b"\t" + text + b" ", key.encode())
            except OSError as error:
                cause = reason(error)
        if not self.single:  # one picture is worth signing even with no receipt
            raise StorageFailure(f"cannot write in {path.parent}: {cause}")

    def _find(self, key: str) -> list[bytes]:
        found = (ledger.find(path, key.encode(), self.read_only) for path in self._ledgers())
        return [line for lines in found for line in lines]


def _as_text(receipt: Receipt) -> bytes:
    fields = {name: value for name, value in asdict(receipt).items() if value not in (None, "")}
    return json.dumps(fields, separators=(",", ":")).encode()


def _parsed(texts: Iterable[bytes]) -> Iterator[Receipt]:
    """Passes over any text that is no receipt."""
    for text in texts:
        try:
            receipt = Receipt(**json.loads(text))
        except (ValueError, TypeError):
            continue
        yield receipt


def hash_of(file: BinaryIO) -> bytes:
    """Gives the SHA-256 of a file of any size."""
    digest = hashes.Hash(hashes.SHA256())
    file.seek(0)
    while chunk := file.read(ledger.CHUNK):
        digest.update(chunk)
    return digest.finalize()


def _cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "readme-jax")


def _key(kind: str, output_hash: bytes) -> str:
    return sha256(kind.encode(), output_hash).hex()
