"""The work for one file, as an object that can be sent to another process or machine.

A job never raises for a file. It gives a row, the one that `--json` prints.
"""

import json
import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

from cryptography.hazmat.primitives import serialization

from readme_jax.batch import receipts
from readme_jax.batch.maps import draw_map
from readme_jax.batch.plan import Task
from readme_jax.batch.rows import SignRow, VerifyRow, fields_of
from readme_jax.errors import ReadmeError, Refusal, naming, reason
from readme_jax.files.codec import decode, encode, read_picture_file
from readme_jax.files.limits import MAX_FILE_BYTES
from readme_jax.files.storage import read_file, same_file, write_file
from readme_jax.keys.keyring import Keyring
from readme_jax.results import Verdict, Verification
from readme_jax.signer import Signer
from readme_jax.verifier import Verifier

FIRST_OPTIONS = ("strength", "keep_size", "model", "device", "threads")


def _message(path: str, error: Exception) -> str:
    if isinstance(error, ReadmeError):
        return f"{path} {error}" if isinstance(error, Refusal) else str(error)
    if isinstance(error, MemoryError):
        return f"{path} needs more memory than there is; try a lower --jobs"
    return f"{path} met an unexpected {type(error).__name__}: {reason(error)}"


@dataclass
class SignJob:
    key: bytes | str = field(repr=False)  # PEM, or the path of a key file
    options: dict[str, Any]  # for `Signer`
    force: bool = False
    strip: bool = False
    single: bool = False

    @cached_property
    def signer(self) -> Signer:
        key: Any = self.key
        if isinstance(key, bytes):
            key = serialization.load_pem_private_key(key, None)
        return Signer(key, **self.options)

    def load(self) -> str:
        """Loads the key and the model, and gives the device."""
        return self.signer.device

    def __call__(self, task: Task) -> SignRow:
        if task.error:
            return self.failure(task, task.error)
        try:
            return self._sign(task, Path(str(task.output)))
        except Exception as error:  # one bad file never stops the rest
            return self.failure(task, _message(task.path, error))

    def failure(self, task: Task, message: str) -> SignRow:
        return replace(self._skipped(task), status="error", output=None, error=message)

    def _skipped(self, task: Task) -> SignRow:
        return SignRow(
            path=task.path,
            status="skipped",
            output=task.output,
            scheme=self.signer.scheme,
            key_id=self.signer.key_id,
            device=self.signer.device,
        )

    def _settings(self, task: Task) -> str:
        """All that decides the output, but for the device and the time."""
        strong, keep_size = self.options["strength"] == "strong", self.options["keep_size"]
        chosen = [strong, keep_size, self.strip, task.format]
        newer = {n: v for n, v in self.options.items() if v and n not in FIRST_OPTIONS}
        if self.options["strength"] == "web":
            newer["strength"] = "web"
        chosen += [newer] if newer else []
        return json.dumps([self.signer.key_id, self.signer.model_checksums, *chosen])

    def _sign(self, task: Task, output: Path) -> SignRow:
        source = read_picture_file(Path(task.path))
        ledger = receipts.ledger_for(output, self.single)
        if same_file(Path(task.path), output):
            raise ReadmeError(f"{output} is an input; an output never replaces one")
        if os.path.lexists(output):
            with naming(output):
                existing = read_file(output, MAX_FILE_BYTES) if output.exists() else b""
            if receipts.holds(ledger, receipts.receipt(source, existing, self._settings(task))):
                return self._skipped(task)
            if not self.force:
                raise ReadmeError(
                    f"{output} already exists, and is not this input signed with this key and "
                    "these options; --force replaces it"
                )
        signed = self.signer.sign_bytes(
            source, format=task.format, strip=self.strip, name=task.path
        )
        receipts.record(ledger, receipts.receipt(source, signed.data, self._settings(task)))
        write_file(output, signed.data, replace=self.force)
        return SignRow(path=task.path, status="signed", output=task.output, **fields_of(signed))


@dataclass
class VerifyJob:
    keys: Keyring
    options: dict[str, Any]  # for `Verifier`
    force: bool = False

    @cached_property
    def verifier(self) -> Verifier:
        return Verifier(self.keys, **self.options)

    def load(self) -> str:
        """Loads the keys and the models, and gives the device."""
        return self.verifier.device

    def __call__(self, task: Task) -> VerifyRow:
        if task.error and not task.output:
            return self.failure(task, task.error)
        try:
            data = read_picture_file(Path(task.path))
            result = self.verifier.verify(data, name=task.path)
        except Exception as error:  # one bad file never stops the rest
            return self.failure(task, _message(task.path, error))
        row = VerifyRow(path=task.path, **fields_of(result))
        if not (task.output and result.key_id):  # nothing is drawn that no key vouches for
            return row
        try:
            self._draw(task, data, result)
        except Exception as error:  # the verdict stands
            return replace(row, error=_message(task.path, error))
        return replace(row, map=task.output)

    def failure(self, task: Task, message: str) -> VerifyRow:
        return VerifyRow(path=task.path, verdict=Verdict.ERROR, error=message)

    def _draw(self, task: Task, data: bytes, result: Verification) -> None:
        output = Path(str(task.output))
        if task.error:
            raise ReadmeError(task.error)
        if os.path.lexists(output) and not self.force:
            raise ReadmeError(f"{output} already exists; --force replaces it")
        drawn = encode(draw_map(decode(data), result), str(task.format))[0]
        write_file(output, drawn, replace=self.force)


Job: TypeAlias = SignJob | VerifyJob
