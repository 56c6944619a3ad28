import errno
import pickle
from unittest.mock import Mock

import cv2
import numpy as np
import pytest
from pictures import photo, stored
from PIL import Image

from readme_jax import ExternalKey, KeyFailure, Signer
from readme_jax.errors import OutOfMemory, PictureError, ReadmeError, StorageFailure


def test_an_errors_type_says_what_is_at_fault(robust, tmp_path):
    def unplugged(data):
        raise TimeoutError

    (source := tmp_path / "a.jpg").write_bytes(stored(photo(), "JPEG"))
    for use in (robust.signer.sign_bytes, robust.verify):
        with pytest.raises(PictureError, match="the image is a JPEG that is damaged"):
            use(source.read_bytes()[:200])
    with pytest.raises(StorageFailure, match="cannot be read"):
        robust.sign_file(source / "b.jpg", tmp_path / "c.jpg")
    with pytest.raises(StorageFailure, match="cannot write"):
        robust.sign_file(source, source / "b.jpg")
    with pytest.raises(KeyFailure):
        Signer(ExternalKey(robust.key.public_key(), unplugged), threads=1).sign(photo())


def test_a_full_disk_while_encoding_is_not_blamed_on_the_picture(robust, monkeypatch):
    data = stored(photo(size=(400, 300)), "JPEG")
    monkeypatch.setattr(Image.Image, "save", Mock(side_effect=OSError(errno.ENOSPC, "No space")))
    with pytest.raises(StorageFailure, match="cannot write a temporary WebP: No space"):
        robust.signer.sign_bytes(data, format="webp")


@pytest.mark.parametrize(
    "allocate",
    [
        lambda: np.empty(1 << 60, np.uint8),
        lambda: cv2.resize(np.zeros((2, 2, 3), np.float32), (1 << 28, 1 << 28)),
    ],
    ids=["numpy", "opencv"],
)
def test_a_lack_of_memory_is_not_blamed_on_the_picture(robust, monkeypatch, allocate):
    monkeypatch.setattr("readme_jax.files.codec.as_shown", lambda *_: allocate())
    for use in (robust.signer.sign_bytes, robust.verify):
        with pytest.raises(OutOfMemory, match="the image needs more memory") as raised:
            use(stored(photo(), "JPEG"))
        error = pickle.loads(pickle.dumps(raised.value))
        assert isinstance(error, ReadmeError) and not isinstance(error, PictureError)
