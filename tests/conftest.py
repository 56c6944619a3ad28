import io
import json
import os
import shutil
import subprocess
import sysconfig
import tempfile
from contextlib import contextmanager, nullcontext
from pathlib import Path
from random import Random
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from hypothesis import HealthCheck, settings
from pictures import photo, stored
from PIL import Image

import readme_jax
from benchmarks import object_store

ROOT = Path(__file__).parents[1]
COMMAND = str(Path(sysconfig.get_path("scripts"), "readme-jax"))
FIXED_KEY = Ed25519PrivateKey.from_private_bytes(bytes(range(32)))
FIXED_TIME = 1_790_000_000

# No test may find the user's own agent or cloud account, or ask any service where it runs.
object_store.go_offline()
os.environ.pop("SSH_AUTH_SOCK", None)
os.environ.update(HF_HUB_OFFLINE="1", HF_DATASETS_OFFLINE="1", HF_UPDATE_DOWNLOAD_COUNTS="0")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--fresh-clone",
        action="store_true",
        help="also follow the README in a fresh clone, which downloads and installs 1.5 GB",
    )


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    os.environ.pop("README_JAX_PASSPHRASE", None)


@pytest.fixture(scope="session")
def shared():
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        pytest.skip("the sample files in ../shared are not here")
    return folder


@contextmanager
def repeatable():
    """The key, the time and the nonce settle a mark's bits, and so which cells read badly."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "readme_jax.robust.claim.message.secrets", Mock(randbits=Random(0).getrandbits)
        )
        patch.setattr("readme_jax.signer.time", Mock(time=lambda: FIXED_TIME))
        yield


@pytest.fixture(autouse=True)
def same_marks_each_run(request):
    with (
        repeatable()
        if request.path.parent.name in ("robust", "files", "records")
        else nullcontext()
    ):
        yield


class Keys:
    def __init__(self, scheme, folder):
        self.key = FIXED_KEY if scheme == "robust" else readme_jax.generate_key(scheme)
        self.private, self.public = readme_jax.save_key(self.key, folder / scheme)
        self.signer = readme_jax.Signer(self.private, threads=1)
        self.verifier = readme_jax.Verifier(self.public, threads=1)
        self.sign, self.sign_file = self.signer.sign, self.signer.sign_file
        self.verify = self.verifier.verify


@pytest.fixture(scope="session")
def robust(tmp_path_factory):
    return Keys("robust", tmp_path_factory.mktemp("keys"))


@pytest.fixture(scope="session")
def paper(tmp_path_factory):
    return Keys("paper", tmp_path_factory.mktemp("keys"))


@pytest.fixture(scope="session")
def signed(robust):
    """A camera-size picture, which gets a fine mark."""
    with repeatable():
        return robust.sign(photo("coffee", (1800, 1200)))


@pytest.fixture(scope="session")
def signed_small(robust):
    """A small one, which gets a coarse mark."""
    with repeatable():
        return robust.sign(photo("rocket"))


@pytest.fixture(scope="session")
def recorded(robust, tmp_path_factory):
    """A JPEG whose record is both inside it and in a store."""
    store = tmp_path_factory.mktemp("store")
    words = {"creator": "Ada Müller", "caption": "Coffee, <b>black</b>\x1b[2J", "source": "capture"}
    words["id"] = "<b>A-17</b>"
    signer = readme_jax.Signer(robust.key, records=store, c2pa=True, threads=1, **words)
    with repeatable():
        result = signer.sign_bytes(stored(photo("coffee", (1350, 900)), "JPEG", quality=92))
    return SimpleNamespace(
        store=store,
        signer=signer,
        result=result,
        data=result.data,
        image=Image.open(io.BytesIO(result.data)).convert("RGB"),
        verify=readme_jax.Verifier(robust.public, records=store, threads=1).verify,
        **words,
    )


@pytest.fixture(scope="session")
def s3_server():
    with object_store.serving() as store:
        yield store


@pytest.fixture
def s3(s3_server):
    """An S3 server on loopback, in good health. Each test makes buckets of its own."""
    s3_server.refuse = lambda method, path: None
    s3_server.requests.clear()
    s3_server.moved_bytes = 0
    return s3_server


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def command(tmp_path):
    """Runs the installed command in the test's folder."""

    def run(*arguments, env=None, **options):
        done = subprocess.run(
            [COMMAND, *map(str, arguments)],
            cwd=tmp_path,
            env=os.environ | (env or {}),
            capture_output=True,
            text=True,
            errors="replace",
            timeout=240,
            **options if "input" in options else {"stdin": subprocess.DEVNULL} | options,
        )
        assert "Traceback" not in done.stderr, done.stderr
        if "--json" in arguments:
            done.records = [json.loads(line) for line in done.stdout.splitlines()]
        return done

    return run


@pytest.fixture(scope="session")
def agent(robust):
    """The environment for a real ssh-agent, which holds the `robust` key."""
    if not shutil.which("ssh-agent"):
        pytest.skip("OpenSSH is not installed")
    with tempfile.TemporaryDirectory() as folder:  # a socket's path must be short
        environment = {"SSH_AUTH_SOCK": f"{folder}/agent"}
        line = ["ssh-agent", "-D", "-a", environment["SSH_AUTH_SOCK"]]
        with subprocess.Popen(line, stdout=subprocess.PIPE) as process:
            try:
                process.stdout.readline()
                key = robust.key.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption())
                add = ["ssh-add", "-q", "-"]
                subprocess.run(add, input=key, env=os.environ | environment, check=True)
                yield environment
            finally:
                process.terminate()
