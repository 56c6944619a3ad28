"""A small indexed store, and the copies that the tracing tests make of its pictures."""

import io
import shutil
from functools import cache

import cv2
import numpy as np
from conftest import FIXED_KEY, repeatable
from pictures import photo, posted
from PIL import Image

import readme_jax
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import view_of
from readme_jax.keys.lists import keyring_of
from readme_jax.networks.backbone import load_backbone
from readme_jax.tracing.index import INDEX_NAME
from readme_jax.tracing.tracer import Tracer


class Archive:
    """Holds the coffee twice, as for two customers, and the astronaut once."""

    def __init__(self, store):
        self.store, self.index = store, store / INDEX_NAME
        self.original = photo("coffee", (900, 600))
        with repeatable():
            self.first, self.second = self.sign(self.original), self.sign(self.original)
            self.astronaut = self.sign(photo("astronaut"))
        readme_jax.index_records(store)

    def sign(self, image, key=FIXED_KEY, **options):
        return readme_jax.Signer(key, records=self.store, threads=1, **options).sign_pixels(image)

    def tracer(self, keys=None, index=None):
        return tracer_for(self.store, keys or FIXED_KEY.public_key(), index)

    def search(self, image, **options):
        return self.tracer(**options).trace(view(image))

    def trace(self, image, **options):
        return self.search(image, **options).trace

    def copied_to(self, store):
        """Gives an archive of its own to a test that changes it."""
        other = object.__new__(Archive)
        vars(other).update(vars(self), store=store, index=store / INDEX_NAME)
        shutil.copytree(self.store, store)
        return other


@cache
def shared_archive(temporary_folder):
    """Makes the archive once for all the tests of a run."""
    return Archive(temporary_folder / "tracing-archive")


def tracer_for(store, keys, index=None):
    return Tracer(store, index, keyring_of(keys), load_backbone("robust", None, "cpu", 1))


def view(image):
    return view_of(Picture(np.asarray(image.convert("RGB"))))


def recoded(image, quality=80):
    return Image.open(io.BytesIO(posted(image, quality)))


def piece(image):
    """Gives a fifth of the coffee, from its middle."""
    return recoded(image.crop((250, 150, 650, 420)))


def skewed(image, corners):
    """Puts the picture's corners at these places, clockwise from the top left, on black."""
    own = np.float32([[0, 0], [1, 0], [1, 1], [0, 1]]) * np.float32(image.size)
    matrix = cv2.getPerspectiveTransform(own - 0.5, np.float32(corners) - 0.5)
    return Image.fromarray(cv2.warpPerspective(np.asarray(image), matrix, image.size))


def named(trace):
    """Gives the id of the one signing that a trace names, or None."""
    return trace.record.statement.mark_id if trace and trace.identity.name == "NAMED" else None
