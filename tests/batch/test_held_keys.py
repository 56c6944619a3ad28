"""Keys that stay in ssh-agent or behind a command, and signers that travel."""

import pickle
import shlex
import sys

import pytest
from folders import assert_all_signed, files_in, fill, jpeg, statuses, tar

from readme_jax import ExternalKey, ReadmeError, Signer, Verifier

VAULT = """
import sys
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
key = Ed25519PrivateKey.from_private_bytes(bytes(range(int(sys.argv[1]), 32 + int(sys.argv[1]))))
sys.stdout.buffer.write(key.sign(sys.stdin.buffer.read()))
"""


def test_ssh_agent_signs_a_batch_with_records(command, robust, agent, tmp_path):
    fill(tmp_path / "in", 3)
    line = ["sign", "in", "--out", "out", "--json", "--jobs", 2, "--c2pa", "--records", "store"]
    without = command(*line, "--key", robust.public)
    assert without.returncode == 2 and "or an agent that holds it" in without.stderr
    assert statuses(command(*line, "--key", robust.public, env=agent)) == ["signed"] * 3
    assert_all_signed(robust, tmp_path, 3)
    assert robust.verify(tmp_path / "out/00.jpg").basis == "exact"
    assert statuses(command(*line, "--key", robust.private)) == ["skipped"] * 3


def test_a_key_command_signs_and_a_wrong_key_is_blamed(command, robust, tmp_path):
    (tmp_path / "a.tar").write_bytes(tar({"0.jpg": jpeg(0), "1.jpg": jpeg(1)}))
    line = ["sign", "a.tar", "--out", "out/", "--json", "--jobs", 2, "--key", robust.public]

    def through(first_byte):
        return command(
            *line, "--key-command", shlex.join([sys.executable, "-c", VAULT, first_byte])
        )

    (wrong,) = through("1").records
    assert "the key gave a signature that is not its public key's" in wrong["error"]
    assert files_in(tmp_path) == ["a.tar"]
    assert statuses(through("0")) == ["signed"] * 2


def test_with_options_changes_only_the_copy(robust):
    signer = Signer(robust.key, c2pa=True, creator="Ada", caption="A cup", threads=1)
    other = signer.with_options(caption=None, source="generated")
    found = [robust.verify(each.sign_bytes(jpeg()).data) for each in (other, signer)]
    assert [(each.record.creator, each.record.caption, each.source) for each in found] == [
        ("Ada", None, "generated"),
        ("Ada", "A cup", None),
    ]
    with pytest.raises(ReadmeError, match="needs --c2pa or --records"):
        robust.signer.with_options(caption="A cup")
    with pytest.raises(ReadmeError, match="there is no source"):
        signer.with_options(source="camera")


def test_signers_and_verifiers_pickle_without_the_private_key(robust):
    sent = pickle.dumps(robust.signer.with_options(source="edited"))
    assert robust.key.private_bytes_raw() not in sent and b"PRIVATE" not in sent
    verifier = pickle.loads(pickle.dumps(Verifier(robust.public, require="record", threads=1)))
    found = verifier.verify(pickle.loads(sent).sign_bytes(jpeg()).data)
    assert (found.verdict, found.source) == ("partial", "edited")

    held = ExternalKey.from_command(robust.public, [sys.executable, "-c", VAULT, "0"])
    assert robust.verify(
        pickle.loads(pickle.dumps(Signer(held, threads=1))).sign_bytes(jpeg()).data
    )
    with pytest.raises(ReadmeError, match="never pickled"):
        pickle.dumps(Signer(robust.key, threads=1))
