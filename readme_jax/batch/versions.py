"""Remembering the hashes of files in a bucket, so that a second run need not download them.

A receipt is found by the hashes of an input and its output. A store can cheaply report a file's
version, such as S3's entity tag, but not its hash. So a *note* maps the two versions to the two
hashes. If either file changes, no note is found, and both are downloaded and hashed.
"""

import json
from contextlib import suppress
from typing import Any, NamedTuple

from readme_jax.batch import locations
from readme_jax.batch.receipts import Receipts, hash_of
from readme_jax.batch.tasks import Task
from readme_jax.errors import ReadmeError
from readme_jax.hashing import sha256
from readme_jax.records.places import is_url
from readme_jax.urls import is_web

LABEL = "readme-jax-versions"  # the entry in an S3 object's metadata that holds its note


class Hashes(NamedTuple):
    """The SHA-256 hashes of an input and its output."""

    source: bytes
    output: bytes
    # For a shard, the options that decided which of its pictures were signed. They are stored with
    # the hashes, because working them out again would mean downloading the shard.
    selection: dict[str, Any] | None = None


class VersionNotes:
    """Stores and finds the note that maps one task's input and output versions to their hashes.

    Args:
        choices: for a shard, the options that choose its pictures, captions and ids.
    """

    def __init__(self, task: Task, receipts: Receipts, choices: Any = None) -> None:
        self._task, self._output = task, str(task.output)
        self._receipts, self._choices = receipts, choices

    def recall(self, output: locations.Existing) -> Hashes | None:
        """Returns the stored hashes of the input and output, or None if either may have changed."""
        task = self._task
        if not task.is_remote or is_web(task.path):  # a web server has no versions to trust
            return None
        output_version = output.version if is_url(self._output) else _local_hash(self._output)
        key = output_version and self._key(self._source_version(), output_version)
        if not key:
            return None
        text, _, labelled_key = output.labels.get(LABEL, "").rpartition(" ")
        note = text.encode() if labelled_key == key else self._receipts.note(key, task.is_shard)
        with suppress(ValueError, TypeError):
            source_hash, output_hash, selection = json.loads(note)
            return Hashes(bytes.fromhex(source_hash), bytes.fromhex(output_hash), selection)
        return None

    def labels(self, hashes: Hashes, source_version: str | None, version: str) -> dict[str, str]:
        """Returns S3 metadata with the hashes, for an output whose ETag will be `version`."""
        key = self._key_for(hashes, source_version, version)
        return {LABEL: f"{_as_text(hashes)} {key}"} if key else {}

    def keep(self, hashes: Hashes, source_version: str | None, output_version: str | None) -> None:
        """Stores the hashes under these versions. On failure, a later run just downloads again."""
        if self._task.is_remote and (key := self._key_for(hashes, source_version, output_version)):
            with suppress(ReadmeError):
                self._receipts.keep_note(key, _as_text(hashes).encode(), self._task.is_shard)

    def _source_version(self) -> str | None:
        """Returns the input's present version. A local file's hash serves as its version."""
        if self._task.data is not None:
            return sha256(self._task.data).hex()
        if not is_url(self._task.path):
            return _local_hash(self._task.path)
        found = locations.existing(self._task.path)
        return found.version if found else None

    def _key_for(self, hashes: Hashes, source: str | None, output: str | None) -> str | None:
        """Returns the lookup key for an input's and an output's versions (ETags).

        A local file has no ETag, so the hash of its content is used instead.
        """
        return self._key(
            source if is_url(self._task.path) else hashes.source.hex(),
            output if is_url(self._output) else hashes.output.hex(),
        )

    def _key(self, source_version: str | None, output_version: str | None) -> str | None:
        if not (source_version and output_version):
            return None
        parts = ["versions", source_version, output_version, self._choices]
        return sha256(json.dumps(parts).encode()).hex()


def _local_hash(path: str) -> str | None:
    with suppress(ReadmeError, OSError), locations.opened(path) as file:
        return hash_of(file).hex()
    return None


def _as_text(hashes: Hashes) -> str:
    fields = [hashes.source.hex(), hashes.output.hex(), hashes.selection]
    return json.dumps(fields, separators=(",", ":"))
