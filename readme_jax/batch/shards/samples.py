"""Finding a picture's caption or id in a tar, in the file that shares the picture's name.

This is WebDataset's convention: `0001.jpg`, `0001.txt` and `0001.json` are one sample.
"""

import json
import posixpath
import tarfile
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from readme_jax.errors import Refusal

MAX_FILE_BYTES = 16 << 20  # of a text or JSON file that is read for one value
MISSING: Any = object()  # unlike None, which is JSON's null


class _File(NamedTuple):
    """Where a text or JSON file lies in the tar."""

    sample: int  # its sample's number; consecutive members with the same base name share one
    offset: int
    size: int


def sample_key(name: str) -> str:
    """Returns the name that all files of one sample share: `a/0001` for `a/0001.left.jpg`."""
    folder, file_name = posixpath.split(name)
    return posixpath.join(folder, file_name.partition(".")[0])


class SampleField:
    """One field of each sample: a whole file such as `txt`, or a key in one, as `json:caption`.

    Args:
        read: `read(offset, size)` returns that range of the tar's bytes.
    """

    def __init__(self, field: str, read: Callable[[int, int], bytes]) -> None:
        self.field, self._read = field, read
        extension, _, self._json_key = field.partition(":")
        self._suffix = "." + extension.removeprefix(".").lower()
        self._files: dict[str, list[_File]] = defaultdict(list)  # by name, without the suffix

    def note(self, header: tarfile.TarInfo, sample: int) -> None:
        """Remembers where a member lies, if it has this field's extension."""
        if header.name.lower().endswith(self._suffix):
            stem = header.name[: -len(self._suffix)]
            self._files[stem].append(_File(sample, header.offset_data, header.size))

    def is_anywhere(self) -> bool:
        """Returns whether any sample has the field. If none does, its name is probably misspelt."""
        for files in self._files.values():
            for file in files:
                with suppress(Refusal):
                    if self._value_in(file) is not MISSING:
                        return True
        return False

    def value_for(self, picture_name: str, sample: int) -> Any:
        """Returns a picture's value, or `MISSING`. It raises `Refusal` if the file is unusable."""
        # For `a.left.jpg`, the file `a.left.txt` is preferred to the whole sample's `a.txt`.
        for stem in (posixpath.splitext(picture_name)[0], sample_key(picture_name)):
            files = self._files.get(stem, [])
            if len(files) > 1:  # concatenated tars repeat names, so take the adjacent file
                files = [file for file in files if file.sample == sample]
            if len(files) > 1:
                raise Refusal(f"has several {self._suffix} files beside it")
            if files:
                return self._value_in(files[0])
        return MISSING

    def _value_in(self, file: _File) -> Any:
        if file.size > MAX_FILE_BYTES:
            raise Refusal(f"has a {self._suffix} file of over {MAX_FILE_BYTES:,} bytes")
        data = self._read(file.offset, file.size)
        if not self._json_key:
            return data
        try:
            return _look_up(json.loads(data), self._json_key)
        except (ValueError, RecursionError):
            raise Refusal(f"has a {self._suffix} file that is not valid JSON") from None


def _look_up(document: Any, key: str) -> Any:
    """Returns a JSON object's value for a key, or `MISSING`. Dots lead into nested objects."""
    if not isinstance(document, dict):
        return MISSING
    if key in document:
        return document[key]
    first, has_dot, rest = key.partition(".")
    return _look_up(document.get(first), rest) if has_dot else MISSING
