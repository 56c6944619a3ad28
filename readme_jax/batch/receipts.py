"""Receipts, which record what each output was made from, so that a second run can skip it.

A receipt is filed under the hash of the output's bytes. It holds a hash of the input's bytes, the
key and the options. It is written before the output, so every output that we wrote has one.

On a disk, pictures' receipts are lines in a shared append-only file, the ledger. An object store
can neither append nor lock, so there a receipt goes in the object's metadata, or else in a small
file of its own. A shard's receipt is always a file of its own, with a line for each picture.
"""

import copy
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, BinaryIO, Literal, TypeAlias

from cryptography.hazmat.primitives import hashes

from readme_jax.batch import ledger, locations
from readme_jax.errors import ReadmeError, StorageFailure, naming, reason
from readme_jax.files.limits import MAX_FILE_BYTES
from readme_jax.files.storage import read_file
from readme_jax.hashing import sha256
from readme_jax.options import SignOptions
from readme_jax.records.places import is_url
from readme_jax.signer import Signer

Kind: TypeAlias = Literal["signed", "map"]

# The name of a folder's shared file of receipts, and the prefix of every other receipt file's name.
NAME = ".readme-jax-receipts"
LABEL = "readme-jax"  # the entry in an S3 object's metadata that holds its receipt
ENCODER = "encoder.onnx"
DECODER = "decoder.onnx"
ERPA = "decoder.npz"  # the weights of the `paper` scheme's error-correction network
# Options that may change without causing pictures to be signed again. `model` is only a path: the
# receipt identifies the model by its decoder's hash instead.
UNCOUNTED_OPTIONS = ("model", "device", "threads")
# Version 0.1's receipts included the encoder's hash. This maps each decoder's hash to the hash of
# the encoder that was shipped with it then.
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
    origin: str = ""  # a hash of the input and the settings, from `Settings.origin`
    format_version: int | None = None
    mark_id: str | None = None
    record: str | None = None  # the record's path within the store of records
    member: str | None = None  # the picture's name, if it is in a shard
    error: str | None = None  # why that picture was copied unsigned
    # Set in a shard's receipts by versions after 0.3. A shard without it is checked for the bugs of
    # 0.3 and earlier. It is written only in an extra first line of the file of receipts, which
    # older versions skip.
    edition: int | None = None
    # True if the output's metadata labels it as AI-made, which version 0.3 did not do. It is not
    # set for a picture in a shard.
    labelled: bool | None = None


class Settings:
    """The key, model and options that an output must have been signed with to count as done."""

    def __init__(self, signer: Signer, options: SignOptions, strip: bool) -> None:
        self._key_id, self._checksums, self._strip = signer.key_id, signer.model_checksums, strip
        # An option at its default is left out, so that a new option leaves old receipts valid.
        self._chosen = {
            name: _counted(name, value)
            for name, value in options.chosen().items()
            if name not in UNCOUNTED_OPTIONS
        }

    def including(self, more: dict[str, Any]) -> "Settings":
        """Returns a copy that also counts one task's own choices, such as its caption."""
        other = copy.copy(self)
        other._chosen = self._chosen | {name: value for name, value in more.items() if value}
        return other

    def origin(self, source_hash: bytes, format_name: str | None) -> str:
        """Returns the hash of an input together with these settings and the output's format."""
        parts = [self._key_id, self._checksums[DECODER], self._strip, format_name, self._chosen]
        # The error-correction network's weights count as a setting too, because a watermark that
        # was written with one set of weights cannot be read with another.
        if ERPA in self._checksums:
            parts.append(self._checksums[ERPA])
        return sha256(source_hash, json.dumps(parts, sort_keys=True).encode()).hex()

    def as_first_released(self, format_name: str | None) -> list[str]:
        """Returns these settings in the form that version 0.1 hashed into its receipts.

        That form included the encoder network's hash, so there is one text for each encoder that
        0.1 may have used. The list is empty if an option is in use that version 0.1 lacked.
        """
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
    """Returns the form of an option's value that is hashed into a receipt.

    Paths are left out, as they may differ between runs and machines. A certificate's path becomes
    the hash of its content. The path of the record store becomes True, and the signing job checks
    separately that the store holds the picture's record.
    """
    if name == "certificate":
        with naming(f"the certificate {value}"):
            return sha256(read_file(Path(value), MAX_FILE_BYTES)).hex()
    return True if name == "records" else value


@dataclass(frozen=True)
class Receipts:
    """Writes and finds the receipts of one output.

    Args:
        single: the output is the run's only one. Its receipt then goes to the user's cache if it
            can, so that no hidden file appears beside the output.
        read_only: a lookup must write nothing, not even a ledger's index.
    """

    output: str
    single: bool = False
    read_only: bool = False

    @property
    def is_label(self) -> bool:
        """Whether a picture's receipt is stored in the output's own metadata."""
        return is_url(self.output) and locations.store_for(self.output).takes_labels

    def write_with(
        self,
        data: bytes,
        kind: Kind,
        receipt: Receipt,
        replace: bool,
        more_labels: Mapping[str, str] | None = None,
    ) -> str | None:
        """Writes the receipt and then the output. Returns the output's version, if it has one."""
        text, key, labels = _as_text(receipt), _key(kind, sha256(data)), None
        if not is_url(self.output):
            self._append(text, key)
        elif self.is_label:
            labels = {LABEL: f"{text.decode()} {key}", **(more_labels or {})}
        else:
            locations.write(self._own_files(key)[0], text, replace=True)
        return locations.write(self.output, data, replace, labels)

    def of_output(self, kind: Kind, output_hash: bytes, labels: Mapping[str, str]) -> list[Receipt]:
        """Returns the receipts for an output with this hash. Any of them shows that we wrote it."""
        key = _key(kind, output_hash)
        if not is_url(self.output):
            texts = self._texts_in_ledgers(key)
        elif self.is_label:
            text, _, labelled_key = labels.get(LABEL, "").rpartition(" ")
            texts = [text.encode()] if labelled_key == key else []
        else:
            texts = [self._read_own_file(key)]
        return list(_parsed(texts))

    def of_signing(
        self,
        source_hash: bytes,
        output_hash: bytes,
        labels: Mapping[str, str],
        settings: Settings,
        format_name: str | None,
    ) -> Receipt | None:
        """Returns the receipt which shows that the output is this input, with these settings."""
        origin = settings.origin(source_hash, format_name)
        for receipt in self.of_output("signed", output_hash, labels):
            if receipt.origin == origin:
                return receipt
        for text in [] if is_url(self.output) else settings.as_first_released(format_name):
            if self._find(sha256(source_hash, output_hash, text.encode()).hex()):
                return Receipt(origin, format_version=1)
        return None

    def keep_note(self, key: str, text: bytes, for_shard: bool) -> None:
        """Stores extra text about the output under `key`, in the same place as its receipt."""
        if for_shard or is_url(self.output):
            locations.write(self._own_files(key)[0], text, replace=True)
        else:
            self._append(text, key)

    def note(self, key: str, for_shard: bool) -> bytes:
        """Returns the note that `keep_note` stored, or no bytes if there is none."""
        if for_shard or is_url(self.output):
            return self._read_own_file(key)
        return next(iter(self._texts_in_ledgers(key)), b"")

    def write_for_shard(
        self, origin: str, output_hash: bytes, receipts: Callable[[], Iterable[Receipt]]
    ) -> None:
        """Stores a receipt for each of a shard's pictures, in the first place that can take it."""
        places = self._own_files(_key(origin, output_hash))
        for place in places:
            try:
                with locations.drafting(place, replace=True) as draft:
                    draft.file.writelines(_as_text(receipt) + b"\n" for receipt in receipts())
                return
            except ReadmeError:
                if place == places[-1]:
                    raise

    def of_shard(self, origin: str, output_hash: bytes) -> Iterator[Receipt]:
        """Yields the receipts that were stored for this output and origin, if there are any."""
        places = self._own_files(_key(origin, output_hash))
        if place := next(filter(_is_there, places), None):
            with naming(place), locations.opened(place) as file:
                yield from _parsed(file)

    def _read_own_file(self, key: str) -> bytes:
        place = self._own_files(key)[0]
        found = locations.read_if_there(place) if _is_there(place) else None
        return found[0] if found else b""

    def _texts_in_ledgers(self, key: str) -> list[bytes]:
        # Keep only what follows the last tab. Each receipt is written with a leading tab, so this
        # drops the remains of an earlier line that a full disk cut short.
        return [line.rpartition(b"\t")[2] for line in self._find(key)]

    def _own_files(self, key: str) -> list[str]:
        """Returns the possible paths of a standalone receipt file, in order of preference."""
        beside = locations.join(os.path.dirname(self.output), f"{NAME}-{key}")
        cached = self.single and not is_url(self.output)
        return [str(_cache() / f"receipts-{key}"), beside] if cached else [beside]

    def _ledgers(self) -> list[Path]:
        """Returns the ledgers that may hold the receipt, in order of preference.

        The last one is this user's own, for a folder whose shared ledger another user owns.
        """
        shared = Path(self.output).parent / NAME
        own = shared.with_name(f"{NAME}-{os.getuid() if hasattr(os, 'getuid') else 'more'}")
        return [_cache() / "receipts", shared, own] if self.single else [shared, own]

    def _append(self, text: bytes, key: str) -> None:
        for path in self._ledgers():
            try:
                return ledger.append(path, b"\t" + text + b" ", key.encode())
            except OSError as error:
                cause = reason(error)
        if not self.single:  # a single picture is still signed if no receipt can be written
            raise StorageFailure(f"cannot write in {path.parent}: {cause}")

    def _find(self, key: str) -> list[bytes]:
        found = (ledger.find(path, key.encode(), self.read_only) for path in self._ledgers())
        return [line for lines in found for line in lines]


def _is_there(receipt_file: str) -> bool:
    return locations.existing(receipt_file, denial_means_missing=True) is not None


def _as_text(receipt: Receipt) -> bytes:
    fields = {name: value for name, value in asdict(receipt).items() if value not in (None, "")}
    return json.dumps(fields, separators=(",", ":")).encode()


def _parsed(texts: Iterable[bytes]) -> Iterator[Receipt]:
    """Yields the receipt that each text holds, and skips any text that is not one."""
    for text in texts:
        try:
            receipt = Receipt(**json.loads(text))
        except (ValueError, TypeError):
            continue
        yield receipt


def hash_of(file: BinaryIO) -> bytes:
    """Returns the SHA-256 of a file of any size."""
    digest = hashes.Hash(hashes.SHA256())
    file.seek(0)
    while chunk := file.read(ledger.CHUNK_BYTES):
        digest.update(chunk)
    return digest.finalize()


def _cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "readme-jax")


def _key(kind: str, output_hash: bytes) -> str:
    return sha256(kind.encode(), output_hash).hex()
