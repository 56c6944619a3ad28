import numpy as np
import pytest
import skimage.data
from conftest import ROOT
from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
from cryptography.hazmat.primitives.hashes import SHA256
from pictures import difference, photo, posted, stored
from PIL import Image

import readme_jax
from readme_jax.networks.backbone import load_backbone
from readme_jax.paper import claim, mark
from readme_jax.paper.sign import already_marked, square


@pytest.fixture(scope="module")
def signed(paper):
    return paper.sign(photo())


def test_it_verifies_untouched_and_after_jpeg_50_and_says_how_coarse_it_is(paper, signed):
    assert difference(signed, photo().resize((1024, 1024))) < 1.8  # 43 dB
    for result in (paper.verify(signed), paper.verify(posted(signed, 50))):
        assert result and result.scheme == "paper" and "large edits only" in result.notes[0]


def test_a_stretched_copy_says_that_the_shape_is_not_bound(paper, signed):
    result = paper.verify(signed.resize((3072, 1024), Image.Resampling.LANCZOS))
    assert result and any("does not bind the picture's shape" in note for note in result.notes)


def test_signing_again_says_so(paper, signed):
    assert "replaces" in paper.signer.sign_bytes(stored(signed)).notices[0]
    backbone, page = load_backbone("paper", threads=1), Image.fromarray(skimage.data.page())
    for image in (photo(), page, Image.new("RGB", (9, 9), "white"), Image.new("RGB", (9, 9))):
        assert not already_marked(backbone, square(np.asarray(image.convert("RGB"))))


def test_erpa_repairs_the_errors_that_were_rehearsed(paper, random):
    backbone, frame = load_backbone("paper", threads=1), np.asarray(photo().resize((1024, 1024)))
    message = random.random((32, 64)) < 0.5

    def received(change):
        return mark.jpeg((frame + change).round().clip(0, 255).astype(np.uint8))

    change = mark.write(backbone, frame, message, received, strength=-0.6)
    raw, painted = np.split(backbone.decode(mark.patches_of(received(change))), 2)
    before = (raw > 0) != message
    assert (before ^ (mark.error_chances(painted) > 0.5)).sum() < before.sum() / 2


def test_an_unsigned_photo_or_another_key_has_no_signature(paper, signed):
    assert paper.verify(photo()).verdict == "no_signature"
    other = readme_jax.generate_key("paper").public_key()
    assert readme_jax.verify(signed, other).verdict == "no_signature"


def test_a_real_signature_in_another_photo_is_altered(paper, signed):
    bits = claim.signature_bits(claim.summarise(np.asarray(signed), None), 1, paper.key)
    other = np.asarray(photo("rocket", (1024, 1024)))
    change = mark.write(
        load_backbone("paper", threads=1),
        other,
        bits,
        lambda c: (other + c).clip(0, 255).round().astype(np.uint8),
    )
    assert paper.verify((other + change).round().clip(0, 255).astype(np.uint8)).verdict == "altered"


def test_a_change_of_colour_or_alpha_is_altered(paper, signed):
    warmer = (np.asarray(signed) + np.array((12, 0, 0))).clip(0, 255).astype(np.uint8)
    assert paper.verify(warmer).verdict == "altered"
    assert (
        paper.verify(np.dstack([signed, np.full((1024, 1024), 250, np.uint8)])).verdict == "altered"
    )


def test_an_ordinary_signature_by_the_key_is_no_claim(paper):
    assert (
        claim.open_signature(
            [paper.key.sign(b"a letter", PKCS1v15(), SHA256())], [paper.key.public_key()]
        )
        is None
    )


@pytest.mark.parametrize(
    "image", [Image.new("RGB", (400, 400), "teal"), Image.linear_gradient("L")]
)
def test_a_picture_with_no_meaningful_hash_is_refused(paper, image):
    with pytest.raises(readme_jax.ReadmeError, match="too flat"):
        paper.sign(image)


def test_keep_size(paper):
    result = readme_jax.Signer(paper.key, keep_size=True).sign(photo(size=(1500, 1100)))
    assert result.size == (1500, 1100) and paper.verify(result)


def test_a_verifier_tries_the_schemes_that_its_keys_allow(paper, robust, signed, signed_small):
    verifier = readme_jax.Verifier([paper.public, robust.public])
    assert [verifier.verify(image).scheme for image in (signed, signed_small)] == [
        "paper",
        "robust",
    ]


def test_among_many_keys_a_compressed_copy_is_still_read():
    others = [readme_jax.generate_key("paper").public_key() for _ in range(9)]
    verifier = readme_jax.Verifier([*others, ROOT / "tests/vectors/paper.pub"], threads=1)
    assert verifier.verify(ROOT / "tests/vectors/paper.jpg")
    assert verifier.verify(photo()).verdict == "no_signature"
