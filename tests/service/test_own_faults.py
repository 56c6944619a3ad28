"""A fault in the server's own models or records is never put down to an upload."""

import hashlib
import json
import shutil

import pytest
from pictures import photo, posted
from serving import serving

from readme_jax import ReadmeError, Verifier
from readme_jax.networks.weights import SHIPPED


def model_with(folder, scheme, change):
    """A copy of a shipped model, whose manifest `change` may edit."""
    shutil.copytree(SHIPPED / scheme, folder)
    manifest = json.loads((folder / "manifest.json").read_text())
    change(manifest)
    (folder / "manifest.json").write_text(json.dumps(manifest))
    return folder


@pytest.mark.parametrize("scheme", ["robust", "paper"])
def test_a_model_that_cannot_run_stops_the_start(command, robust, paper, tmp_path, scheme):
    def spoil(manifest):
        (tmp_path / "model/decoder.onnx").write_bytes(b"no network")
        manifest["sha256"]["decoder.onnx"] = hashlib.sha256(b"no network").hexdigest()

    model = model_with(tmp_path / "model", scheme, spoil)
    keys = ("--key", robust.public, "--key", paper.public)
    done = command("serve", *keys, "--model", model, "--port", 0, "--jobs", 1)
    assert done.returncode == 2 and "cannot run" in done.stderr and "listening" not in done.stderr


@pytest.mark.parametrize("scheme", [None, "other", 7])
def test_a_model_that_names_no_scheme_is_refused_with_keys_of_both(robust, paper, tmp_path, scheme):
    model = model_with(tmp_path / "model", "robust", lambda each: each.update(scheme=scheme))
    for keys in ([robust.public, paper.public], robust.public):
        with pytest.raises(ReadmeError, match="must name a scheme"):
            Verifier(keys, model=model)


def test_a_store_that_has_gone_is_a_logged_500_that_shows_no_path(robust, tmp_path):
    (store := tmp_path / "private-store").mkdir()
    with serving("--key", robust.public, "--records", store) as server:
        store.rmdir()
        response = server.http.post("matches/byContent", content=posted(photo("chelsea")))
        assert response.status_code == 500 and "private-store" not in response.text
        assert "private-store does not exist" in server.log()
        assert server.verify(b"\xff\xd8\xff", name="the").status_code == 400
