"""Keys that are held elsewhere: by a function, by a real ssh-agent and by a command."""

import os
import pickle
import shlex
import shutil
import signal
import subprocess
import time
from datetime import timedelta
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives import serialization as s
from pictures import photo, stored

from benchmarks.credentials import accepted, certificate_for, signed_by_a_stranger
from readme_jax import ExternalKey, ReadmeError, Signer, generate_key, save_key
from readme_jax.cli.credentials import unlock
from readme_jax.errors import KeyFailure
from readme_jax.keys import external
from readme_jax.records.certificate import own_certificate

CAT = stored(photo("chelsea"), "JPEG", quality=92)


@pytest.fixture
def agent(robust, tmp_path_factory, monkeypatch):
    """An ssh-agent of the test's own, which holds the `robust` key."""
    if not shutil.which("ssh-agent"):
        pytest.skip("OpenSSH is not installed")
    address = tmp_path_factory.mktemp("agent") / "s"
    monkeypatch.setenv("SSH_AUTH_SOCK", str(address))
    with subprocess.Popen(["ssh-agent", "-D", "-a", address], stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()  # it prints its address once it listens
            key = robust.key.private_bytes(
                s.Encoding.PEM, s.PrivateFormat.OpenSSH, s.NoEncryption()
            )
            subprocess.run(["ssh-add", "-q", "-"], input=key, check=True)
            yield SimpleNamespace(process=process, address=address)
        finally:
            process.kill()


def openssl(private):
    if not shutil.which("openssl"):
        pytest.skip("OpenSSL's command is not installed")
    return f"openssl pkeyutl -sign -rawin -in /dev/stdin -inkey {shlex.quote(str(private))}"


def test_an_agent_signs_a_picture_and_its_record(agent, robust):
    signer = pickle.loads(pickle.dumps(Signer(unlock(str(robust.public)), c2pa=True, threads=1)))
    data = signer.sign_bytes(CAT).data
    assert robust.verify(data).basis == "exact"
    assert accepted(data, own_certificate(robust.key)) == (True, True)


def test_an_agent_without_the_key_is_named_as_the_cause(agent, robust, paper, tmp_path):
    _, public = save_key(generate_key(), tmp_path / "other")
    with pytest.raises(KeyFailure, match=r"needs the private one \(other.key\).*does not hold"):
        unlock(str(public))
    with pytest.raises(ReadmeError, match=r"needs the private one \(paper.key\)$"):
        unlock(str(paper.public))
    key = ExternalKey.from_agent(robust.public)
    subprocess.run(["ssh-add", "-q", "-D"], check=True)
    with pytest.raises(KeyFailure, match="does not hold"):
        key.sign(b"words")


def test_an_agent_that_hangs_dies_or_is_absent_is_a_failure_of_the_key(agent, robust, monkeypatch):
    key = ExternalKey.from_agent(robust.public, timeout=1)
    agent.process.send_signal(signal.SIGSTOP)
    with pytest.raises(KeyFailure, match="did not answer within 1 seconds"):
        key.sign(b"words")
    agent.process.kill()
    agent.process.wait()
    with pytest.raises(KeyFailure, match="cannot be reached"):
        key.sign(b"words")
    monkeypatch.delenv("SSH_AUTH_SOCK")
    with pytest.raises(KeyFailure, match="SSH_AUTH_SOCK is not set"):
        unlock(str(robust.public))


def test_a_command_signs_from_its_own_folder_with_a_users_certificate(
    robust, tmp_path, monkeypatch
):
    monkeypatch.chdir(robust.private.parent)
    key = pickle.loads(pickle.dumps(unlock(robust.public.name, openssl(robust.private.name))))
    monkeypatch.chdir(tmp_path)
    chain = certificate_for(robust.key, "The Daily Example", timedelta(days=1))
    (tmp_path / "chain.pem").write_text(chain)
    data = Signer(key, c2pa=True, certificate="chain.pem", threads=1).sign_bytes(CAT).data
    assert robust.verify(data).basis == "exact" and accepted(data, chain) == (True, True)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("sh -c 'echo trying >&2; echo access denied >&2; exit 3'", "status 3: access denied$"),
        ("true", "gave 0 bytes"),
        ("echo c2lnbmF0dXJl", "no base64"),
        ("head -c 64 /dev/zero", "not its public key's"),
        ("cat /dev/zero", "far more than a signature"),
        ("sleep 20", "more than 0.5 seconds"),
        ("sh -c 'sleep 2; true'", "more than 0.5 seconds"),
        ("no-such-program --sign", "no-such-program was not found"),
    ],
)
def test_a_commands_failure_is_the_keys(robust, command, cause):
    with pytest.raises(KeyFailure, match=cause):
        ExternalKey.from_command(robust.public, command, timeout=0.5).sign(b"words")


def test_a_command_that_times_out_is_ended(robust, tmp_path):
    command = ["sh", "-c", 'echo $$ > "$0"; exec sleep 20', tmp_path / "pid"]
    started = time.monotonic()
    with pytest.raises(KeyFailure):
        ExternalKey.from_command(robust.public, command, timeout=0.5).sign(b"words")
    assert time.monotonic() - started < 15
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)


def test_what_cannot_be_a_key_held_elsewhere_is_refused(robust, paper, tmp_path):
    cases = {
        "give the public one": lambda: unlock(str(robust.private), "true"),
        "needs an Ed25519": lambda: unlock(str(paper.public), "true"),
        "is empty": lambda: unlock(str(robust.public), ""),
        "cannot be split": lambda: unlock(str(robust.public), "sign 'open"),
        "must be a function": lambda: ExternalKey(robust.public, "sign"),
        "cannot be saved": lambda: save_key(ExternalKey(robust.public, bytes), tmp_path / "k"),
    }
    for cause, attempt in cases.items():
        with pytest.raises(ReadmeError, match=cause):
            attempt()
    assert not list(tmp_path.iterdir())


def test_whichever_signature_fails_the_key_is_blamed_and_nothing_is_kept(robust, tmp_path, caplog):
    """The last of them is asked for from inside the C2PA library."""
    calls, failing, source = [], None, signed_by_a_stranger(CAT)

    def sign(data):
        calls.append(data)
        if len(calls) == failing:
            raise TimeoutError("the vault is asleep")
        return robust.key.sign(data)

    signer = Signer(ExternalKey(robust.public, sign), records=tmp_path, c2pa=True, threads=1)
    calls.clear()
    signer.sign_bytes(source).record.unlink()
    assert b"Signature1" in calls[-1]
    for failing in range(1, len(calls) + 1):  # noqa: B007
        calls.clear()
        with pytest.raises(KeyFailure, match=r"^the key did not sign: the vault is asleep$"):
            signer.sign_bytes(source)
    assert not list(tmp_path.rglob("*.c2pa")) and not caplog.records


def test_a_wrong_key_is_found_before_any_picture_when_records_are_made(robust):
    with pytest.raises(KeyFailure, match="not its public key's"):
        Signer(ExternalKey(robust.public, generate_key().sign), c2pa=True)


def test_a_command_keeps_its_windows_paths(monkeypatch):
    line = r"""C:\Tools\sign.exe --key "C:\My Keys\a.key" \\vault\O'Brien\#1"""
    assert external._split(r"sign a\ b 'c d' #1") == ["sign", "a b", "c d", "#1"]
    monkeypatch.setattr(external, "ON_WINDOWS", True)
    words = [r"C:\Tools\sign.exe", "--key", r"C:\My Keys\a.key", r"\\vault\O'Brien\#1"]
    assert external._split(line) == words
