import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from conftest import ROOT
from pictures import photo

pytest.importorskip("torch", reason="export/ needs PyTorch")

import torch

from export import to_onnx, train_compact, train_inspector, train_mbrs, train_mbrs_encoder
from export.import_mbrs import from_published
from export.mbrs import LOG_ODDS_PER_UNIT, THRESHOLD
from readme_jax.networks.backbone import Backbone, load_backbone
from readme_jax.paper.mark import patches_of


@pytest.fixture
def published(shared):
    """The made-up weights of the known answer, under the authors' names."""
    state = {}
    for index, line in enumerate((shared / "mbrs/state_dict.tsv").read_text().splitlines()[1:]):
        name, size = line.split("\t")
        if size == "scalar":
            state[name] = torch.tensor(0)
            continue
        shape = tuple(map(int, size.split("x")))
        u = np.random.RandomState(index).uniform(-1, 1, shape)
        one = name.endswith((".weight", ".running_var"))
        value = u * np.sqrt(3 / np.prod(shape[1:])) if len(shape) > 1 else one + 0.1 * u
        state[name] = torch.tensor(value, dtype=torch.float32)
    return state


def test_the_importer_gives_the_known_answer_at_full_width(shared, published, tmp_path):
    known = json.loads((shared / "mbrs/known_answer.json").read_text())
    image = np.random.RandomState(1000).uniform(-1, 1, (1, 3, 128, 128)).astype(np.float32)
    bits = np.random.RandomState(1001).randint(0, 2, (1, 64)).astype(np.float32)
    net = from_published(published)
    with torch.no_grad():
        eager = (
            net.encoder(torch.tensor(image), torch.tensor(bits)),
            net.decoder(torch.tensor(image)),
        )
    torch.save(published, tmp_path / "EC_42.pth")
    line = [sys.executable, "-m", "export.to_onnx", tmp_path / "EC_42.pth", tmp_path / "model"]
    subprocess.run(line, cwd=ROOT, check=True)
    backbone = Backbone(tmp_path / "model")
    values = (backbone.decode(image) / LOG_ODDS_PER_UNIT + THRESHOLD).clip(0)
    for marked, read in ([x.numpy() for x in eager], (backbone.encode(image, bits), values)):
        assert (
            np.abs(marked[0, :, ::16, ::16] - known["encoder_output_every_16th_pixel"]).max() < 1e-5
        )
        assert np.abs(read[0] - known["decoder_output"]).max() < 1e-5


def test_other_checkpoints_are_refused_by_name(published):
    with pytest.raises(ValueError, match="diffusion"):
        from_published(published | {"encoder.message_duplicate_layer.weight": torch.zeros(256, 30)})
    with pytest.raises(ValueError, match="not an MBRS"):
        from_published({"weight": torch.zeros(3)})


@pytest.mark.parametrize(("name", "scheme"), [("mbrs", "paper"), ("compact", "robust")])
def test_the_shipped_models_are_the_shipped_checkpoints(name, scheme, random):
    state = torch.load(ROOT / f"export/checkpoints/{name}.pt", weights_only=True)
    _, encode, decode = to_onnx.networks(state)
    patches, bits = patches_of(np.asarray(photo(size=(256, 256)))), random.random((4, 64)) < 0.5
    inputs = [torch.tensor(patches), torch.tensor(bits).float(), torch.zeros(4, 1)]
    with torch.no_grad():
        marked = encode(*inputs[: 3 if scheme == "robust" else 2])
        backbone = load_backbone(scheme)
        assert np.abs(backbone.encode(patches, bits) - marked.numpy()).mean() < 1e-5
        assert np.allclose(backbone.decode(marked.numpy()), decode(marked), atol=0.02)


@pytest.mark.parametrize(
    "train",
    [lambda *a: train_mbrs.train(a[0], a[1], 8, a[2]), train_compact.train, train_inspector.train],
    ids=["mbrs", "compact", "inspector"],
)
def test_training_resumes_and_exports(tmp_path, capsys, train):
    torch.set_num_threads(1)
    for name in ("coffee", "rocket"):
        photo(name).save(tmp_path / f"{name}.jpg")
    checkpoint, states = tmp_path / "run/net.pt", []
    for steps in (2, 2, 3):
        train(tmp_path, checkpoint, steps)
        states.append(torch.load(checkpoint, weights_only=True))
    assert [state["step"] for state in states] == [2, 2, 3]
    assert capsys.readouterr().out.count("step 2 ") == 1  # the second run had nothing left to do
    to_onnx.export(states[-1], tmp_path / "model")
    assert json.loads((tmp_path / "model/manifest.json").read_text())["sha256"]


def test_training_the_encoder_resumes_and_leaves_the_decoder_alone(tmp_path):
    torch.set_num_threads(1)
    photo().save(tmp_path / "coffee.jpg")
    checkpoint = shutil.copy(ROOT / "export/checkpoints/mbrs.pt", tmp_path / "net.pt")
    before = torch.load(checkpoint, weights_only=True)
    first = before["step"] if "budgets" in before else 0
    for steps in (1, 2):
        train_mbrs_encoder.train(tmp_path, checkpoint, first + steps)
    after = torch.load(checkpoint, weights_only=True)
    assert after["step"] == first + 2 == after["budgets"]["0.count"]
    changed = {n for n, value in after["mbrs"].items() if not value.equal(before["mbrs"][n])}
    assert "net.encoder.join.0.weight" in changed and not any("decoder" in n for n in changed)
    patch, bits = torch.zeros(1, 3, 128, 128), (torch.arange(64) % 3 == 0).float()[None]
    _, encode, decode = to_onnx.networks(after)
    assert (decode(encode(patch, bits)) > 0).equal(bits > 0)
