import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps

from readme_jax.imaging.frame import crop, recompose, rectified, resample, resize
from readme_jax.imaging.geometry import Affine, turned_box
from readme_jax.imaging.picture import turned


@given(st.sampled_from([1, 4, 8]), st.integers(1, 9), st.integers(1, 9), st.integers(1, 4))
def test_crop_cuts_row_by_row_and_recompose_undoes_it(grid, height, width, channels):
    frame = np.arange(grid * height * grid * width * channels).reshape(grid * height, -1, channels)
    patches = crop(frame, grid)
    assert np.array_equal(patches[grid - 1].transpose(1, 2, 0), frame[:height, -width:])
    assert np.array_equal(recompose(patches, grid), frame)


@pytest.mark.parametrize("size", [(100, 70), (400, 333), (90, 500)])
def test_a_box_is_resampled_as_a_whole_picture_is_resized(size, random):
    plane = random.random((200, 300), np.float32)
    padded = np.pad(plane, 10, "edge")
    assert np.allclose(resample(padded, (10, 10, 310, 210), size), resize(plane, size), atol=2e-3)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_pixels_and_boxes_turn_as_exif_says(orientation):
    pixels = np.zeros((6, 9), np.uint8)
    pixels[1:3, 2:5] = 255
    image = Image.fromarray(pixels)
    image.getexif()[274] = orientation
    shown = ImageOps.exif_transpose(image)
    assert np.array_equal(turned(pixels, orientation), shown)
    assert turned_box((2, 1, 5, 3), (9, 6), orientation) == shown.getbbox()


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("rotation", [0, 90, 180, 270])
def test_a_map_knows_its_turn(mirrored, rotation):
    first = Affine.turning((4, 4), 2 if mirrored else 1)
    both = first.then(Affine.turning((4, 4), {0: 1, 90: 6, 180: 3, 270: 8}[rotation]))
    assert (both.mirrored, both.rotation) == (mirrored, rotation)


def test_a_place_that_ends_within_the_last_pixel_is_averaged_exactly(random):
    plane = random.random((214, 320), np.float32)
    exact = resample(plane, (0, 0, 320, 213.5), (128, 128))
    assert np.allclose(rectified(plane, Affine.scaling(320, 213.5), 128), exact, atol=1e-4)
