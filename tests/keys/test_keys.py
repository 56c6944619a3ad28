import base64
import codecs
import os
import pty
import subprocess
import threading

import pytest
from conftest import COMMAND, FIXED_KEY
from cryptography.hazmat.primitives import serialization as s
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from pictures import photo

from readme_jax import ReadmeError, Signer, Verifier, load_private_key, load_public_key, save_key
from readme_jax.keys import files
from readme_jax.keys.files import key_text, private_pem, public_pem
from readme_jax.keys.lists import keyring_of

SAVED_AS = {
    "plain": lambda text: text,
    "CRLF": lambda text: text.replace(b"\n", b"\r\n"),
    "byte-order mark": lambda text: codecs.BOM_UTF8 + text,
    "UTF-16": lambda text: text.decode().encode("utf-16"),
    "pasted": lambda text: b"\n  " + text.replace(b"\n", b" \n  "),
}


@pytest.mark.parametrize("saved_as", SAVED_AS.values(), ids=SAVED_AS)
@pytest.mark.parametrize("form", ["PEM", "OpenSSH"])
def test_keys_load_however_they_were_saved(robust, paper, tmp_path, form, saved_as):
    for key in (robust.key, paper.key):
        private, public = private_pem(key), public_pem(key.public_key())
        if form == "OpenSSH":
            private = key.private_bytes(s.Encoding.PEM, s.PrivateFormat.OpenSSH, s.NoEncryption())
            public = key.public_key().public_bytes(s.Encoding.OpenSSH, s.PublicFormat.OpenSSH)
            public += " zoë@laptop\n".encode()
        (tmp_path / "a").write_bytes(saved_as(private))
        (tmp_path / "b").write_bytes(saved_as(public))
        assert load_private_key(tmp_path / "a").public_key() == key.public_key()
        assert load_public_key(tmp_path / "b") == key.public_key()


@pytest.mark.parametrize("form", [s.PrivateFormat.PKCS8, s.PrivateFormat.OpenSSH])
def test_a_passphrase(robust, tmp_path, monkeypatch, form):
    path, protection = tmp_path / "locked", s.BestAvailableEncryption("sésame".encode())
    path.write_bytes(robust.key.private_bytes(s.Encoding.PEM, form, protection))
    with pytest.raises(ReadmeError, match=r"encrypted.*README_JAX_PASSPHRASE"):
        load_private_key(path)
    with pytest.raises(ReadmeError, match="wrong"):
        load_private_key(path, passphrase="other")
    monkeypatch.setenv("README_JAX_PASSPHRASE", "sésame")
    assert load_private_key(path).public_key() == robust.key.public_key()
    assert load_private_key(robust.private).public_key() == robust.key.public_key()


def piped(data):
    """What a shell's `<(...)` gives: a descriptor to read from."""
    reading, writing = os.pipe()
    os.write(writing, data)
    os.close(writing)
    return reading


def test_the_command_asks_for_the_passphrase_of_a_piped_key(command, tmp_path):
    secret = {"README_JAX_PASSPHRASE": "open"}
    assert command("keygen", "k", "--encrypt", env=secret).returncode == 0
    photo().save(tmp_path / "a.png")
    line = ["sign", "a.png", "--out", "b.png", "--key"]
    assert "encrypted" in command(*line, "k.key").stderr
    pipe, (ours, theirs) = piped((tmp_path / "k.key").read_bytes()), pty.openpty()
    options = {"stdin": theirs, "stderr": theirs, "cwd": tmp_path, "start_new_session": True}
    with subprocess.Popen(
        [COMMAND, *line, f"/dev/fd/{pipe}"], pass_fds=[pipe], **options
    ) as process:
        os.close(theirs)
        assert b"Passphrase" in os.read(ours, 1000)
        os.write(ours, b"open\n")
        assert process.wait(120) == 0
    os.close(ours)
    os.close(pipe)


def test_a_pipe_is_awaited_only_if_it_has_a_writer(robust, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "WRITER_SECONDS", 0)
    reading, writing = os.pipe()
    text = public_pem(robust.key.public_key())
    threading.Timer(0.1, lambda: (os.write(writing, text), os.close(writing))).start()
    assert load_public_key(f"/dev/fd/{reading}") == robust.key.public_key()
    os.mkfifo(tmp_path / "forgotten")
    with pytest.raises(ReadmeError, match="nothing wrote"):
        load_public_key(tmp_path / "forgotten")
    with pytest.raises(ReadmeError, match="limit"):
        key_text(f"/dev/fd/{piped(text)}", limit=10)


def test_a_saved_key_is_encrypted_with_a_slow_derivation(paper, tmp_path):
    passphrase = "sésame " * 20  # past the 72 bytes that plain bcrypt takes
    private, _ = save_key(paper.key, tmp_path / "k", passphrase=passphrase)
    body = base64.b64decode("".join(private.read_text().splitlines()[1:-1]))
    options = body.partition(b"bcrypt")[2]  # two lengths, a salt of 16 bytes, and the rounds
    assert int.from_bytes(options[24:28]) >= 24
    assert load_private_key(private, passphrase=passphrase).public_key() == paper.key.public_key()


def test_a_private_key_is_private_and_never_overwritten(robust, paper, tmp_path):
    private, public = save_key(robust.key, tmp_path / "v1.2")
    assert (private.name, private.stat().st_mode & 0o777) == ("v1.2.key", 0o600)
    public.unlink()
    with pytest.raises(ReadmeError, match="never overwritten"):
        save_key(paper.key, tmp_path / "v1.2")
    assert private.read_bytes() == private_pem(robust.key) and not public.exists()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: private_pem(rsa.generate_private_key(65537, 3072)), "3072-bit"),
        (lambda: private_pem(ec.generate_private_key(ec.SECP256R1())), "wrong kind"),
        (lambda: private_pem(FIXED_KEY).replace(b"K2Vw", b"K2Vx"), "damaged"),  # a short Ed448
        (bytes, "empty"),
        (lambda: b"hello", "not a PEM or OpenSSH key"),
        (lambda: bytes(1 << 20), "limit"),
    ],
)
def test_a_key_of_the_wrong_kind_is_named(tmp_path, make, cause):
    (tmp_path / "k").write_bytes(make())
    with pytest.raises(ReadmeError, match=cause):
        load_private_key(tmp_path / "k")


def test_the_two_halves_are_not_confused(robust):
    for half in (robust.public, robust.key.public_key()):
        with pytest.raises(ReadmeError, match="needs the private"):
            Signer(half)
    for half in (robust.private, robust.key):
        with pytest.raises(ReadmeError, match="needs the public"):
            Verifier(half)


@pytest.mark.parametrize("scheme", ["robust", "paper"])
def test_a_named_key_names_its_signer(request, tmp_path, scheme):
    key = request.getfixturevalue(scheme).key
    _, public = save_key(key, tmp_path / "k", signer=' Zoë Ng, "picture desk" ')
    (listing,) = keyring_of(public).listings
    assert listing.name == 'Zoë Ng, "picture desk"'
    assert listing.key == load_public_key(public) == key.public_key()


def test_verify_shows_the_name_that_keygen_was_given(command, tmp_path):
    assert command("keygen", "studio", "--name", "Example Studio").returncode == 0
    Signer(tmp_path / "studio.key", threads=1).sign(photo("chelsea")).save(tmp_path / "a.png")
    assert "Example Studio" in command("verify", "a.png", "--key", "studio.pub").stdout


@pytest.mark.parametrize(
    "name", ["", " ", "a\nb", "\x1b[2J", "\udcff", "x" * 201, 7, "a valid-before=20200101"]
)
def test_a_name_that_would_not_be_read_back_is_refused(robust, tmp_path, name):
    with pytest.raises(ReadmeError, match="signer's name"):
        save_key(robust.key, tmp_path / "k", signer=name)
    assert not list(tmp_path.iterdir())
