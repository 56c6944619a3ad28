"""The work for one file, as an object that can be sent to another process or machine.

A job never raises for a file. It gives a row, the one that `--json` prints.
"""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

from cryptography.hazmat.primitives import serialization

from readme_jax.batch import receipts
from readme_jax.batch.maps import draw_map
from readme_jax.batch.plan import Task
from readme_jax.batch.receipts import Receipt
from readme_jax.batch.rows import SignRow, VerifyRow, fields_of
from readme_jax.errors import ReadmeError, Refusal, naming, reason
from readme_jax.files.codec import decode, encode, read_picture_file
from readme_jax.files.limits import MAX_FILE_BYTES
from readme_jax.files.storage import read_file, same_file, write_file
from readme_jax.hashing import sha256
from readme_jax.keys.files import refuse_key_text
from readme_jax.keys.keyring import Keyring
from readme_jax.results import SignedBytes, Verdict, Verification
from readme_jax.signer import Signer
from readme_jax.verifier import Verifier

CRASHED = "crashed its worker, or used up the memory"
# Surrounds the work on each file, and may refuse one by raising.
Watch: TypeAlias = Callable[[Task], AbstractContextManager[Any]]


def _message(task: Task, error: Exception) -> str:
    if isinstance(error, ReadmeError):
        return f"{task.name} {error}" if isinstance(error, Refusal) else str(error)
    if isinstance(error, MemoryError):
        return f"{task.name} needs more memory than there is; try a lower --jobs"
    return f"{task.name} met an unexpected {type(error).__name__}: {reason(error)}"


def _source(task: Task) -> bytes:
    return read_picture_file(Path(task.path)) if task.data is None else task.data


def _existing(output: Path) -> bytes:
    with naming(output):
        return read_file(output, MAX_FILE_BYTES) if output.exists() else b""


@dataclass
class SignJob:
    key: bytes | str = field(repr=False)  # PEM, or the path of a key file
    options: dict[str, Any]  # for `Signer`
    force: bool = False
    strip: bool = False
    single: bool = False
    watch: Watch = nullcontext

    def __post_init__(self) -> None:
        if isinstance(self.key, str):
            refuse_key_text(self.key)  # here, or it would travel to every worker first

    @cached_property
    def signer(self) -> Signer:
        key: Any = self.key
        if isinstance(key, bytes):
            key = serialization.load_pem_private_key(key, None)
        return Signer(key, **self.options)

    @cached_property
    def settings(self) -> receipts.Settings:
        return receipts.Settings(self.signer, self.options, self.strip)

    def load(self) -> str:
        """Loads the key and the model, and gives the device."""
        return self.signer.device

    def __call__(self, task: Task) -> SignRow:
        if task.error:
            return self.failure(task, task.error)
        try:
            with self.watch(task):
                return self._sign(task, Path(str(task.output)))
        except Exception as error:  # one bad file never stops the rest
            return self.failure(task, _message(task, error))

    def in_memory(self, task: Task) -> tuple[SignRow, bytes]:
        """The row and the signed file, with nothing written. After an error the file is empty."""
        try:
            signed = self._signed(task, _source(task))
        except Exception as error:
            return self.failure(task, _message(task, error)), b""
        return self._row(task, signed), signed.data

    def failure(self, task: Task, message: str) -> SignRow:
        return replace(self._skipped(task, Receipt()), status="error", output=None, error=message)

    def wrote(self, path: str, task: Task | None) -> bool:
        """Whether the file is an output of an earlier run. `task` is the one whose name it has."""
        output = Path(path)
        with suppress(ReadmeError):
            data = _existing(output)
            if receipts.of_output(receipts.ledger_for(output), "signed", data):
                return True
            return bool(task and self._receipt(task, _source(task), data))  # the first release's
        return False

    def _receipt(self, task: Task, source: bytes, existing: bytes) -> Receipt | None:
        ledger = receipts.ledger_for(Path(str(task.output)), self.single)
        return receipts.of_signing(ledger, source, existing, self.settings, task.format)

    def _skipped(self, task: Task, receipt: Receipt) -> SignRow:
        return SignRow(
            path=task.path,
            status="skipped",
            output=task.output,
            scheme=self.signer.scheme,
            key_id=self.signer.key_id,
            device=self.signer.device,
            format_version=receipt.format_version,
            mark_id=receipt.mark_id,
            record=Path(self.options["records"], receipt.record) if receipt.record else None,
        )

    def _signed(self, task: Task, source: bytes) -> SignedBytes:
        return self.signer.sign_bytes(source, format=task.format, strip=self.strip, name=task.name)

    def _row(self, task: Task, signed: SignedBytes) -> SignRow:
        return SignRow(path=task.path, status="signed", output=task.output, **fields_of(signed))

    def _sign(self, task: Task, output: Path) -> SignRow:
        source = _source(task)
        if task.data is None and same_file(Path(task.path), output):
            raise ReadmeError(f"{output} is an input; an output never replaces one")
        if os.path.lexists(output) and (done := self._done(task, source, output)):
            return done
        origin = self.settings.origin(sha256(source), task.format)
        signed, store = self._signed(task, source), self.options.get("records")
        record = os.path.relpath(signed.record, store) if signed.record and store else None
        receipt = Receipt(origin, signed.format_version, signed.mark_id, record)
        receipts.record(receipts.ledger_for(output, self.single), "signed", signed.data, receipt)
        write_file(output, signed.data, replace=self.force)
        return self._row(task, signed)

    def _done(self, task: Task, source: bytes, output: Path) -> SignRow | None:
        """The row for an output that is done. None if it is not, and may be replaced."""
        why = "is not this input signed with this key and these options"
        if receipt := self._receipt(task, source, _existing(output)):
            row = self._skipped(task, receipt)
            if row.record is None or row.record.exists():
                return row
            why = f"its record is not in {self.options['records']}"
        if not self.force:
            raise ReadmeError(f"{output} already exists, and {why}; --force replaces it")
        return None


@dataclass
class VerifyJob:
    keys: Keyring
    options: dict[str, Any]  # for `Verifier`
    force: bool = False
    among_inputs: bool = False  # the maps then get receipts, so that no later run verifies them
    watch: Watch = nullcontext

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
            with self.watch(task):
                return self._verify(task, _source(task))
        except Exception as error:  # one bad file never stops the rest
            return self.failure(task, _message(task, error))

    def failure(self, task: Task, message: str) -> VerifyRow:
        return VerifyRow(path=task.path, verdict=Verdict.ERROR, error=message)

    def wrote(self, path: str, task: Task | None) -> bool:
        """Whether the file is a map from an earlier run."""
        output = Path(path)
        with suppress(ReadmeError):
            return bool(receipts.of_output(receipts.ledger_for(output), "map", _existing(output)))
        return False

    def _verify(self, task: Task, data: bytes) -> VerifyRow:
        result = self.verifier.verify(data, name=task.name)
        row = VerifyRow(path=task.path, **fields_of(result))
        if not (task.output and result.key_id):  # nothing is drawn that no key vouches for
            return row
        try:
            self._draw(task, data, result)
        except Exception as error:  # the verdict stands
            return replace(row, error=_message(task, error))
        return replace(row, map=task.output)

    def _draw(self, task: Task, data: bytes, result: Verification) -> None:
        output = Path(str(task.output))
        if task.error:
            raise ReadmeError(task.error)
        if os.path.lexists(output) and not self.force:
            raise ReadmeError(f"{output} already exists; --force replaces it")
        drawn = encode(draw_map(decode(data), result), str(task.format))[0]
        if self.among_inputs:
            receipts.record(receipts.ledger_for(output), "map", drawn, Receipt())
        write_file(output, drawn, replace=self.force)


Job: TypeAlias = SignJob | VerifyJob
