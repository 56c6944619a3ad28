import subprocess
import sys

import pytest
from pictures import photo

from readme_jax.networks import device

PROGRAM = """
import os, signal, sys
import cv2, readme_jax
from PIL import Image

key, image = readme_jax.generate_key(), Image.open(sys.argv[1]).convert("RGB")
signer = readme_jax.Signer(key, threads=3, device="cpu")
cv2.setNumThreads(3)
signer.sign(image)
png = signer.sign_bytes(open(sys.argv[1], "rb").read(), format="png").data
signer._scheme.backbone._opening.acquire()  # as another thread might have, at the fork
if child := os.fork():
    assert cv2.getNumThreads() == 3
    sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
signal.alarm(100)
cv2.setNumThreads(1)  # as data loaders' workers often do
print(readme_jax.verify(signer.sign(image), key.public_key()).verdict)
try:
    readme_jax.verify(png, key.public_key())
except readme_jax.ReadmeError as error:
    print(error)
"""


def test_a_child_that_forked_after_signing_signs_and_exits(tmp_path):
    photo().save(tmp_path / "a.jpg")
    line = [sys.executable, "-c", PROGRAM, tmp_path / "a.jpg"]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    verdict, refusal = done.stdout.splitlines()
    assert verdict == "verified" and "libvips, whose threads do not survive a fork" in refusal


def test_cuda_in_a_forked_child_fails_with_the_cause(monkeypatch):
    monkeypatch.setattr(device, "_cuda_process", lambda: 0)
    with pytest.raises(RuntimeError, match="does not survive a fork"):
        device.open_session(b"", "cuda", 1)
