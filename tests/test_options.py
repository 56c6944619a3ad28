import pickle
from dataclasses import fields
from inspect import signature

import pytest
from pictures import photo

from readme_jax import Signer, Verifier
from readme_jax.cli.sign import sign
from readme_jax.cli.verify import verify
from readme_jax.options import WORDS, SignOptions, VerifyOptions


@pytest.mark.parametrize(
    ("options", "public", "command"),
    [(SignOptions, Signer, sign), (VerifyOptions, Verifier, verify)],
)
def test_every_option_is_offered_with_the_same_default(options, public, command):
    defaults = {option.name: option.default for option in fields(options)}
    _, *keywords = signature(public).parameters.values()
    assert {keyword.name: keyword.default for keyword in keywords} == defaults
    parsed = command.make_context("name", ["--key", "k", *["--out", "o"] * (command is sign)])
    assert defaults.keys() - parsed.params.keys() == {"threads"}
    assert options.among(parsed.params) == options()


def test_ray_and_with_options_offer_every_option():
    from readme_jax.ray import sign_dataset, verify_dataset

    assert set(signature(Signer.with_options).parameters) == {"self", *WORDS}
    for options, stage in ((SignOptions, sign_dataset), (VerifyOptions, verify_dataset)):
        offered = signature(stage).parameters
        assert {option.name for option in fields(options)} - offered.keys() == {"threads"}


def test_a_copy_in_another_working_folder_uses_the_same_store(robust, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    signer = Signer(robust.private, records="store", threads=1)
    verifier = Verifier(robust.public, records="store", threads=1)
    (tmp_path / "worker").mkdir()
    monkeypatch.chdir(tmp_path / "worker")
    signer, verifier = pickle.loads(pickle.dumps((signer.with_options(caption="A cup"), verifier)))
    signed = signer.sign_pixels(photo())
    assert signed.record.is_relative_to(tmp_path / "store")
    assert not list((tmp_path / "worker").iterdir())
    assert verifier.verify(signed.image).record.caption == "A cup"
