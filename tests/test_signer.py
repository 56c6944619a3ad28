import io
import json
import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from unittest.mock import patch

import pytest
from pictures import photo, posted, stored
from PIL import Image

from readme_jax import ReadmeError, Signer, Verifier
from readme_jax.imaging.change import psnr
from readme_jax.robust.sign import RETRIES


@pytest.mark.parametrize(("wanted", "written"), [(None, "JPEG"), ("png", "PNG"), (".TIF", "TIFF")])
def test_bytes_are_signed_in_their_own_format_or_another(robust, wanted, written):
    signed = robust.signer.sign_bytes(stored(photo(), "JPEG"), format=wanted)
    assert Image.open(io.BytesIO(signed.data)).format == written
    assert robust.verify(signed.data).key_id == signed.key_id
    assert "data" not in json.loads(json.dumps(signed.to_dict()))


@pytest.mark.parametrize(
    ("data", "cause"), [(b"", "upload is empty"), ("a.jpg", "upload is a str")]
)
def test_an_error_calls_bytes_by_their_name(robust, data, cause):
    with pytest.raises(ReadmeError, match=cause):
        robust.signer.sign_bytes(data, name="upload")


def test_to_dict_is_what_the_command_prints(command, robust, signed_small, tmp_path):
    signed_small.crop((30, 20, 600, 400)).save(tmp_path / "a.png")
    (row,) = command("verify", "a.png", "--key", robust.public, "--json").records
    own = {"path": "a.png", "map": None, "member": None, "seconds": row["seconds"]}
    assert row == robust.verify(tmp_path / "a.png").to_dict() | own


@pytest.mark.parametrize("size", [(2400, 600), (500, 2000)], ids=["panorama", "screenshot"])
def test_a_long_picture_says_how_small_a_copy_can_be(robust, size):
    signed = robust.signer.sign_bytes(stored(photo("coffee", size), "JPEG", quality=92))
    (side,) = map(int, re.findall(r"under about (\d+) px", " ".join(signed.notices)))
    assert 1280 < side <= max(size)
    assert robust.verify(posted(Image.open(io.BytesIO(signed.data)), 80, side))


def test_a_signature_carries_the_clocks_time(robust):
    signed_at = robust.verify(robust.sign(photo("chelsea"))).signed_at
    assert timedelta(0) <= datetime.now(UTC) - signed_at < timedelta(minutes=30)


@pytest.mark.parametrize("in_file", [False, True], ids=["pixels", "file"])
def test_a_mark_that_does_not_verify_is_tried_again(robust, tmp_path, monkeypatch, in_file):
    signer = Signer(robust.key, records=tmp_path, threads=1)
    real_attempts, made = signer._scheme.attempts, []

    def first_mark_lost(*arguments):
        for attempt in real_attempts(*arguments):
            made.append(attempt)
            yield replace(attempt, marked=attempt.original) if len(made) == 1 else attempt

    monkeypatch.setattr(signer._scheme, "attempts", first_mark_lost)
    signed = signer.sign_bytes(stored(photo(), "PNG")) if in_file else signer.sign_pixels(photo())
    first, second = (psnr(each.original.pixels, each.marked.pixels) for each in made)
    assert signed.psnr == round(second, 2) < first
    assert list(tmp_path.rglob("*.c2pa")) == [signed.record]
    verifier = Verifier(robust.public, records=tmp_path, require="record", threads=1)
    assert verifier.verify(signed.data if in_file else signed.image).verdict == "verified"


def test_a_picture_that_cannot_carry_the_mark_is_given_up_cheaply(robust):
    signer = Signer(robust.key, quality=40, threads=1)
    with (
        patch("readme_jax.robust.recover.decode_aided") as aided,
        patch("readme_jax.robust.recover.decode_message", return_value=None) as plain,
        pytest.raises(ReadmeError, match="cannot carry the mark at quality 40"),
    ):
        signer.sign_bytes(stored(photo(size=(400, 300)), "JPEG"))
    assert not aided.called and 0 < plain.call_count <= 2 * RETRIES
