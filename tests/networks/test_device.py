"""Choosing a device. There is no GPU here, so the driver's count of them is all that is faked."""

import pytest

from readme_jax import ReadmeError
from readme_jax.keys.lists import keyring_of
from readme_jax.networks import device
from readme_jax.service.settings import Limits, Settings, default_workers

choose = device.choose_device.__wrapped__


def test_auto_takes_a_working_gpu_only_for_the_scheme_that_gains_from_it(monkeypatch):
    monkeypatch.setattr(device, "gpu_count", lambda: 1)
    monkeypatch.setattr(device, "cuda_failure", lambda: None)
    assert [choose("auto", scheme) for scheme in ("robust", "paper")] == ["cpu", "cuda"]
    assert choose("cuda", "robust") == "cuda"


@pytest.mark.skipif(device.gpu_count(), reason="there is a GPU")
def test_the_reason_why_cuda_failed_is_shown(monkeypatch, caplog):
    monkeypatch.setattr(device, "gpu_count", lambda: 1)
    cause = r"cannot start \(.*(libcu|no CUDA provider|driver).*\)"
    with pytest.raises(ReadmeError, match=cause):
        choose("cuda")
    assert choose("auto", "robust") == "cpu" and not caplog.text
    assert choose("auto", "paper") == "cpu" and device.cuda_failure() in caplog.text


def test_a_server_opens_few_cuda_contexts(robust):
    settings = Settings(keyring_of(robust.public), {"device": "auto"}, Limits(1, 1, 1, 1), 64)
    devices = [settings.for_worker(number).options["device"] for number in range(64)]
    assert devices == ["auto"] * 2 + ["cpu"] * 62
    assert (default_workers("cuda", 64), default_workers("auto", 64)) == (2, 64)
