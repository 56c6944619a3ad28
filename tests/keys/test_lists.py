import os
import pickle
import re
import shutil
import subprocess
import time
from datetime import UTC, datetime

import pytest
from conftest import ROOT
from cryptography.hazmat.primitives import serialization as s
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from readme_jax import ReadmeError, Verifier, generate_key, load_public_key, save_key
from readme_jax.keys.files import private_pem, public_pem
from readme_jax.keys.lists import keyring_of

VECTORS = ROOT / "tests/vectors"
PICTURE = VECTORS / "robust-coarse.jpg"  # signed at 2026-12-21 18:36:11 UTC
KEY = load_public_key(VECTORS / "robust.pub")


def ssh(key):
    return key.public_bytes(s.Encoding.OpenSSH, s.PublicFormat.OpenSSH).decode()


def another():
    return generate_key().public_key()


@pytest.fixture
def listed(tmp_path):
    """Writes lines to a file, with KEY standing for the vectors' key."""

    def write(*lines):
        word = r"(?<![\w+/])KEY(?![\w+/])"  # a random key's base64 can hold those letters too
        text = "".join(re.sub(word, ssh(KEY), line) + "\n" for line in lines)
        (tmp_path / "list").write_text(text, "utf-8")
        return tmp_path / "list"

    return write


@pytest.fixture
def in_tokyo(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "JST-9")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("KEY", None),
        ("KEY Zoë Ng, picture desk", "Zoë Ng, picture desk"),
        ("ana@example.com KEY a comment", "ana@example.com"),
        ("!eve@example.com,ana@example.com,bo@example.com\tKEY", "ana@example.com"),
        ('"Ana Lima = AL" KEY', "Ana Lima = AL"),
        ('ssh-team NameSpaces="git,readme-*",valid-after=20200101 KEY', "ssh-team"),
        ("restrict,no-X11-forwarding KEY ana@laptop", "ana@laptop"),
        ('command="echo \\"a, b\\"",from="10.*" KEY ana@laptop', "ana@laptop"),
        (f'command="echo {ssh(another())} eve" KEY ana', "ana"),
        (f"KEY ana\u2028{ssh(KEY)} eve", f"ana\u2028{ssh(KEY)} eve"),
    ],
    ids=range(10),
)
def test_a_line_names_its_key(listed, line, name):
    (listing,) = keyring_of(listed("# a comment", "", line)).listings
    assert (listing.key, listing.name) == (KEY, name)


@pytest.mark.skipif(not shutil.which("ssh-keygen"), reason="ssh-keygen is not installed")
@pytest.mark.parametrize(
    "options",
    [
        'valid-after="20260601Z"',
        'valid-after="20260601"',
        'valid-before="20260601Z"',
        'valid-before="202606010900"',
        'VALID-AFTER="20260531235959Z",valid-before="20260601000001Z"',
        'namespaces="git"',
        'namespaces="git,readme-ja?"',
        'namespaces="*,!readme-*"',
        'namespaces="readme-[j]ax"',
        "cert-authority",
    ],
)
def test_options_mean_what_they_mean_to_ssh_keygen(tmp_path, listed, in_tokyo, options):
    def ssh_keygen(*arguments):
        line = ["ssh-keygen", "-n", "readme-jax", "-Y", *map(str, arguments)]
        return subprocess.run(line, input=b"words", capture_output=True)

    key, private = generate_key(), tmp_path / "id"
    private.write_bytes(
        key.private_bytes(s.Encoding.PEM, s.PrivateFormat.OpenSSH, s.NoEncryption())
    )
    private.chmod(0o600)
    signing = ssh_keygen("sign", "-f", private)
    assert signing.returncode == 0, signing.stderr
    (tmp_path / "sig").write_bytes(signing.stdout)
    path = listed(f"ana {options} {ssh(key.public_key())}", "bo KEY")
    keyring, midnight = keyring_of(path), int(datetime(2026, 6, 1, tzinfo=UTC).timestamp())
    for offset in (-9 * 3600 - 1, -9 * 3600, -2, -1, 0, 1, 2):
        when = datetime.fromtimestamp(midnight + offset, UTC).strftime("%Y%m%d%H%M%SZ")
        theirs = ssh_keygen(
            "verify", "-f", path, "-I", "ana", "-s", tmp_path / "sig", f"-Overify-time={when}"
        )
        ours = keyring.name_of(key.public_key(), midnight + offset)
        assert (ours == "ana") == (theirs.returncode == 0), (when, theirs.stderr)


@pytest.mark.parametrize(
    ("lines", "signer"),
    [
        (['ana valid-before="20261221183611Z" KEY'], "ana"),
        (['ana valid-before="20261221183610Z" KEY'], None),
        (['ana valid-after="20261222Z" KEY'], None),
        (['expiry-time="20260101" KEY ana'], None),
        (['old valid-before="20260101Z" KEY', 'new valid-after="20260101Z" KEY'], "new"),
    ],
)
def test_a_key_vouches_only_within_its_dates(listed, lines, signer):
    keyring = pickle.loads(pickle.dumps(keyring_of(listed(*lines))))
    result = Verifier(keyring, threads=1).verify(PICTURE)
    assert (result.verdict, result.signer) == ("verified" if signer else "unknown_key", signer)
    if not signer:
        assert result.key_id is result.signed_at is None and "dates" in result.notes[0]


def test_the_command_names_the_signer_from_a_large_list(command, listed):
    others = [f"user{number}@example.com {ssh(another())}" for number in range(2000)]
    ecdsa = ssh(ec.generate_private_key(ec.SECP256R1()).public_key())
    path = listed(*others, f"bo {ecdsa}", '"Ana \x1b[31m" KEY')
    done = command("verify", PICTURE, "--key", path, "--jobs", 1)
    assert done.returncode == 0 and "Ana \\x1b[31m" in done.stdout
    assert "passed over 1 of 2002 keys: line 2001 of" in done.stderr


def test_a_folder_gives_its_public_keys_and_lists_and_nothing_else(tmp_path):
    save_key(generate_key(), tmp_path / "Ana Lima")
    save_key(generate_key(), tmp_path / os.fsdecode(b"caf\xe9"))
    (tmp_path / "id_ed25519.pub").write_text(f"{ssh(another())} bo@laptop")
    (tmp_path / "allowed_signers").write_text(f"cy {ssh(another())}")
    (tmp_path / "known_hosts").write_text(f"example.com {ssh(another())}")
    (tmp_path / "._Ana Lima.pub").write_bytes(b"\0\5\26\7")
    (tmp_path / "revoked").mkdir()
    save_key(generate_key(), tmp_path / "revoked/eve")
    names = {listing.name for listing in keyring_of(tmp_path).listings}
    assert names == {"Ana Lima", "caf\ufffd", "bo@laptop", "cy"}
    (tmp_path / "revoked/eve.pub").unlink()
    with pytest.raises(ReadmeError, match=r"holds no NAME\.pub"):
        keyring_of(tmp_path / "revoked")


def test_public_key_files_may_be_joined_and_one_may_have_prose_around_it(tmp_path):
    second, path = another(), tmp_path / "keys"
    path.write_bytes(public_pem(KEY) + f"{ssh(second)} bo\n".encode() + public_pem(second))
    assert [listing.key for listing in keyring_of(path).listings] == [KEY, second, second]
    for key in (public_pem(KEY), ssh(KEY).encode() + b"\n"):
        path.write_bytes(b"Here is my key:\n" + key + b"Yours, Ana\n")
        assert [listing.key for listing in keyring_of(path).listings] == [KEY]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: "* cert-authority KEY", "certificate authority"),
        (lambda: "cert-authority KEY", "certificate authority"),
        (lambda: 'ana namespaces="git" KEY', "leave out readme-jax"),
        (lambda: "sk-ssh-ed25519@openssh.com AAAAGnNr", "hardware token"),
        (lambda: ssh(rsa.generate_private_key(65537, 1024).public_key()), "1024-bit"),
        (lambda: ssh(ec.generate_private_key(ec.SECP256R1()).public_key()), "wrong kind"),
    ],
)
def test_a_key_that_cannot_sign_pictures_is_passed_over(listed, caplog, make, cause):
    with pytest.raises(ReadmeError, match=f"no key that can sign pictures.*{cause}"):
        keyring_of(listed(make()))
    (listing,) = keyring_of(listed(make(), f"bo {ssh(another())}")).listings
    assert listing.name == "bo"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('ana valid_before="20260101" KEY', "unknown option"),
        ('valid_before="20260101" KEY', "unknown option"),
        ("Ana Lima KEY", "no quotes"),
        ("@revoked host KEY", "unknown option"),
        ('ana valid-before="2026-01-01" KEY', "YYYYMMDD"),
        ('ana valid-before="20261301" KEY', "YYYYMMDD"),
        ("ana valid-before KEY", "YYYYMMDD"),
        ('ana valid-after="20270101",valid-before="20260101" KEY', "not later"),
        ('ana valid-before="20260101",valid-before="20300101" KEY', "twice"),
        ('ana valid-after="20200101" valid-before="20260101" KEY', "damaged"),
        ('"ana KEY', "damaged"),
        (f"ana {ssh(KEY)[:-8]}", "damaged"),
        ('a"b' * 100_000, "damaged"),
    ],
    ids=range(13),
)
def test_a_line_that_cannot_be_understood_is_an_error_that_gives_its_number(listed, line, cause):
    with pytest.raises(ReadmeError, match=rf"^line 3 of \S+list .*{cause}") as error:
        keyring_of(listed("bo KEY", "", line))
    assert "AAAA" not in str(error.value)


def test_a_list_with_a_private_key_or_no_key_is_refused(listed, tmp_path):
    with pytest.raises(ReadmeError, match="holds no key"):
        keyring_of(listed("# nobody yet"))
    (tmp_path / "both").write_bytes(public_pem(KEY) + private_pem(generate_key()))
    with pytest.raises(ReadmeError, match="is a private key"):
        keyring_of(tmp_path / "both")
