"""Knowing which files we wrote, and from what, so that a run can be repeated.

A receipt is filed under a hash of the output's bytes, and holds one of the input's bytes, the key
and the options. It is written before the output, so a kill between the two costs only that picture.
"""

import contextlib
import json
import os
from dataclasses import asdict, dataclass
from inspect import signature
from pathlib import Path
from typing import Any, Literal, TypeAlias

from readme_jax.batch import ledger
from readme_jax.errors import ReadmeError, naming, reason
from readme_jax.files.limits import MAX_FILE_BYTES
from readme_jax.files.storage import read_file
from readme_jax.hashing import sha256
from readme_jax.signer import Signer

Kind: TypeAlias = Literal["signed", "map"]

NAME = ".readme-jax-receipts"
ENCODER, DECODER = "encoder.onnx", "decoder.onnx"
UNCOUNTED_OPTIONS = ("model", "device", "threads")  # the model counts by its decoder
# The first release's receipts hashed its encoders too. Here they are, by their decoders.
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


class Settings:
    """All that decides a signed file, but for its input, the encoder, the device and the time."""

    def __init__(self, signer: Signer, options: dict[str, Any], strip: bool) -> None:
        self._key_id, self._checksums, self._strip = signer.key_id, signer.model_checksums, strip
        defaults = signature(Signer).parameters
        # An option at its default is left out, so that adding one keeps every receipt good.
        self._chosen = {
            name: _counted(name, value)
            for name, value in options.items()
            if name not in UNCOUNTED_OPTIONS and value != defaults[name].default
        }

    def origin(self, source_hash: bytes, format_name: str | None) -> str:
        parts = [self._key_id, self._checksums[DECODER], self._strip, format_name, self._chosen]
        return sha256(source_hash, json.dumps(parts, sort_keys=True).encode()).hex()

    def as_first_released(self, format_name: str | None) -> list[str]:
        """The texts that the first release may have hashed. None, with an option that it lacked."""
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


def ledger_for(output: Path, single: bool = False) -> Path:
    """Beside a folder's outputs, where every machine sees it. One file leaves no litter."""
    if not single:
        return output.parent / NAME
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(cache, "readme-jax", "receipts")


def record(path: Path, kind: Kind, output: bytes, receipt: Receipt) -> None:
    fields = {name: value for name, value in asdict(receipt).items() if value}
    text = json.dumps(fields, separators=(",", ":")).encode()
    try:
        ledger.append(path, b"\t" + text + b" ", _key(kind, sha256(output)))
    except OSError as error:
        if path.name == NAME:  # a home folder that cannot be written must not stop one picture
            raise ReadmeError(f"cannot write in {path.parent}: {reason(error)}") from None


def of_output(path: Path, kind: Kind, output: bytes) -> list[Receipt]:
    """Any receipt shows that we wrote these bytes."""
    return _filed_under(path, _key(kind, sha256(output)))


def of_signing(
    path: Path, source: bytes, output: bytes, settings: Settings, format_name: str | None
) -> Receipt | None:
    """The receipt which shows that `output` is `source`, signed with these settings."""
    source_hash, output_hash = sha256(source), sha256(output)
    origin = settings.origin(source_hash, format_name)
    for receipt in _filed_under(path, _key("signed", output_hash)):
        if receipt.origin == origin:
            return receipt
    for text in settings.as_first_released(format_name):
        if ledger.find(path, sha256(source_hash, output_hash, text.encode()).hex().encode()):
            return Receipt(origin, format_version=1)
    return None


def _key(kind: Kind, output_hash: bytes) -> bytes:
    return sha256(kind.encode(), output_hash).hex().encode()


def _filed_under(path: Path, key: bytes) -> list[Receipt]:
    found = []
    for text in ledger.find(path, key):
        with contextlib.suppress(ValueError, TypeError):
            # The tab parts it from a line before that a full disk cut short.
            found.append(Receipt(**json.loads(text.rpartition(b"\t")[2])))
    return found
