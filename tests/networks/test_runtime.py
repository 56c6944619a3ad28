import logging
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pictures import photo

from readme_jax import ReadmeError, Signer, Verifier
from readme_jax.networks import backbone, device
from readme_jax.networks.backbone import PIXELS, Backbone, load_backbone
from readme_jax.networks.runners import BoundRunner
from readme_jax.networks.weights import SHIPPED, read_checked


def test_a_model_with_a_wrong_checksum_is_refused(robust, tmp_path):
    folder = shutil.copytree(SHIPPED / "robust", tmp_path / "model")
    assert robust.verify(Signer(robust.key, model=folder).sign(photo()))
    (folder / "decoder.onnx").write_bytes((folder / "encoder.onnx").read_bytes())
    with pytest.raises(ReadmeError, match="checksum"):
        Verifier(robust.public, model=folder)


def test_a_model_for_the_other_scheme_is_refused(robust):
    with pytest.raises(ReadmeError, match="serves the paper scheme"):
        Signer(robust.key, model=SHIPPED / "paper")


def test_bound_buffers_give_each_thread_its_own_result(random):
    """The GPU's runner, bound to the CPU."""
    session = device.open_session(read_checked(SHIPPED / "robust", "decoder.onnx"), "cpu", 1)
    runner = BoundRunner(session, "cpu", [PIXELS])
    batches = [random.random((n, *PIXELS), np.float32) / 50 for n in (64, 1, 32, 70, 3, 20)]
    with ThreadPoolExecutor(6) as pool:
        for batch, result in zip(batches, pool.map(runner, batches), strict=True):
            assert np.allclose(result, load_backbone("robust").decode(batch), atol=1e-2)


def test_a_gpu_sees_one_shape_and_one_run_to_warm_up(monkeypatch, random):
    shapes = []

    class OnTheCpu(BoundRunner):
        def __init__(self, session, device, inputs):
            def run(binding):
                real_run(binding)
                shapes.append(binding.get_outputs()[0].shape())

            real_run, session.run_with_iobinding = session.run_with_iobinding, run
            super().__init__(session, "cpu", inputs)

    monkeypatch.setattr(backbone, "BoundRunner", OnTheCpu)
    monkeypatch.setattr(
        backbone, "open_session", lambda data, *_: device.open_session(data, "cpu", 1)
    )
    model = Backbone(SHIPPED / "robust", "cpu")
    model.device = "cuda"
    model.runner("decoder")
    assert shapes == [[64, 64]]
    for count in (32, 130):
        assert len(model.decode(random.random((count, *PIXELS), np.float32))) == count
    assert shapes == [[64, 64]] * 5


@pytest.mark.skipif(device.gpu_count(), reason="there is a GPU")
def test_a_gpu_that_cannot_be_used_is_never_a_quiet_fallback(monkeypatch, caplog, capfd):
    monkeypatch.setattr(device, "gpu_count", lambda: 1)  # CUDA itself then really fails to start
    choose = device.choose_device.__wrapped__
    with caplog.at_level(logging.WARNING):
        assert choose("auto") == "cpu"
    assert len(caplog.messages) == 1 and "install" in caplog.messages[0]
    with pytest.raises(ReadmeError, match="cannot start"):
        choose("cuda")
    assert capfd.readouterr() == ("", "")


@pytest.mark.gpu
@pytest.mark.skipif(not device.gpu_count(), reason="needs an NVIDIA GPU")
@pytest.mark.parametrize("scheme", ["robust", "paper"])
def test_cuda_agrees_with_the_cpu(request, scheme, random):
    keys, patches = request.getfixturevalue(scheme), random.random((64, *PIXELS), np.float32) / 50
    on_gpu, on_cpu = (Backbone(SHIPPED / scheme, name).decode(patches) for name in ("cuda", "cpu"))
    assert np.allclose(on_gpu, on_cpu, atol=0.05)
    assert Verifier(keys.public, device="cpu").verify(Signer(keys.key, device="cuda").sign(photo()))
