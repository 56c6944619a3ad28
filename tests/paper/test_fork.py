"""Data loaders fork their workers, and JAX's threads do not survive that."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import multiprocessing, os, signal
import jax, readme_jax, skimage.data
key, image = readme_jax.generate_key("paper"), skimage.data.coffee()

def sign():  # which verifies its own result
    signal.alarm(200)  # so that a deadlock leaves no process behind
    readme_jax.sign(image, key)
    signal.alarm(0)

jax.numpy.ones(3).sum().block_until_ready()
child = multiprocessing.get_context("fork").Process(target=sign)
child.start()
child.join()
assert child.exitcode == 0, "after the program's own use of JAX"

sign()
jax.clear_caches()  # so that JAX would need its threads
if os.fork() == 0:
    sign()
    os._exit(0)
assert os.wait()[1] == 0, "after signing"
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_signs():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
