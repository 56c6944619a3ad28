"""A failed allocation is never blamed on the picture, and never skips a check."""

import errno
from unittest.mock import Mock

import numpy as np
import pytest
import pyvips
from pictures import DISPLAY_P3, photo, stored

from readme_jax import ReadmeError
from readme_jax.files import codec, storage
from readme_jax.files.formats import vips
from readme_jax.imaging.picture import Picture

SMALL = photo(size=(96, 64))


@pytest.mark.parametrize(
    "error",
    [MemoryError(), pyvips.Error("out of memory --- size == 9MB")],
    ids=["Python", "libvips"],
)
def test_in_decoding_encoding_and_converting(monkeypatch, error):
    deep = Picture(np.asarray(SMALL, np.uint16) * 257, profile=DISPLAY_P3)
    monkeypatch.setattr(vips, "pixels_of", Mock(side_effect=error))
    with pytest.raises(MemoryError):
        codec.decode(stored(SMALL))
    with pytest.raises(MemoryError):
        vips.to_srgb(deep)
    monkeypatch.setattr(vips, "image_of", Mock(side_effect=error))
    with pytest.raises(MemoryError):
        codec.encode(deep, "PNG")


def test_in_loading_libvips(monkeypatch):
    with pytest.raises(MemoryError), monkeypatch.context() as patch:
        patch.setattr("builtins.__import__", Mock(side_effect=MemoryError))
        vips.library.__wrapped__()


def test_in_reading_a_file():
    with pytest.raises(MemoryError), storage.refusing_unreadable():
        raise OSError(errno.ENOMEM, "Cannot allocate memory")


def test_a_tiff_tag_of_impossible_length_is_the_files_fault():
    compression = b"\x03\x01\x03\0"  # the tag and its type, before its count
    data = stored(SMALL, "TIFF").replace(compression + b"\1\0\0\0", compression + b"\1\0\0\4", 1)
    with pytest.raises(ReadmeError, match="damaged TIFF"):
        codec.decode(data)
