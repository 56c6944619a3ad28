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
        ("CN=Ana,O=Example KEY", "CN=Ana"),
    ],
    ids=range(10),
)
def test_a_line_names_its_key(listed, line, name):
    (listing,) = keyring_of(listed("# a comment", "", line)).listings
    assert (listing.key, listing.name) == (KEY, name)


@pytest.fixture
def ssh_accepts(tmp_path):
    """Signs with a key, and gives a function that asks `ssh-keygen -Y verify` about a list."""
    if not shutil.which("ssh-keygen"):
        pytest.skip("OpenSSH is not installed")

    def ssh_keygen(*arguments):
        line = ["ssh-keygen", "-n", "readme-jax", "-Y", *arguments]
        return subprocess.run(line, input=b"words", capture_output=True)

    def signed_by(key):
        private, signature = tmp_path / "id", tmp_path / "sig"
        private.write_bytes(
            key.private_bytes(s.Encoding.PEM, s.PrivateFormat.OpenSSH, s.NoEncryption())
        )
        private.chmod(0o600)
        signing = ssh_keygen("sign", "-f", private)
        assert signing.returncode == 0, signing.stderr
        signature.write_bytes(signing.stdout)
        return lambda path, name, *options: (
            not ssh_keygen("verify", "-f", path, "-I", name, "-s", signature, *options).returncode
        )

    return signed_by


@pytest.mark.parametrize(
    ("before", "name"),
    [
        (b"ana ", "ana"),
        (b"  ana\t \t", "ana"),
        (b"CN=Ana ", "CN=Ana"),
        (b'CN="Ana Lima" ', "CN=Ana Lima"),
        (b'"CN=Ana Lima" namespaces="readme-jax" ', "CN=Ana Lima"),
        (b"uid=12345678 ", "uid=12345678"),
        (b"ana+photos=1@example.org ", "ana+photos=1@example.org"),
        (b"@ana ", "@ana"),
        (b"*@example.org,!eve@example.org ", "*@example.org"),
        (b'restrict valid-after="20200101" ', "restrict"),
        ("Ana\xa0Lima ".encode(), "Ana\xa0Lima"),
        ("Zoë ".encode(), "Zoë"),
        ("Zoë ".encode("cp1252"), "Zoë"),
        (b"!ana ", "ana"),
        (b"ana,!ana ", "ana"),
        (b"ana,!a* ", "ana"),
        (b"ana,bo,!a?a ", "bo"),
        (b"@revoked ", "ana"),
        (b"# ana ", "ana"),
    ],
)
def test_names_mean_what_they_mean_to_ssh_keygen(ssh_accepts, tmp_path, before, name):
    key, path = generate_key(), tmp_path / "list"
    path.write_bytes(before + f"{ssh(key.public_key())} a comment\ncy {ssh(KEY)}\n".encode())
    spelt = name.encode("cp1252" if b"\xeb" in before else "utf-8")
    expected = [name] if ssh_accepts(key)(path, spelt) else []
    assert [listing.name for listing in keyring_of(path).listings] == [*expected, "cy"]


def test_rsas_other_type_names_are_read_as_ssh_keygen_reads_them(ssh_accepts, paper, listed):
    path = listed("ana " + ssh(paper.key.public_key()).replace("ssh-rsa", "rsa-sha2-512"))
    assert ssh_accepts(paper.key)(path, "ana")
    assert keyring_of(path).name_of(paper.key.public_key(), 0) == "ana"


@pytest.mark.parametrize("validity", ["20190101:20200101", "always:forever"])
def test_an_ssh_certificate_is_no_key(ssh_accepts, tmp_path, listed, caplog, validity):
    key = generate_key()
    accepts = ssh_accepts(key)
    (tmp_path / "ana.pub").write_text(ssh(key.public_key()))
    line = ["ssh-keygen", "-q", "-s", "id", "-I", "ana", "-n", "ana", "-V", validity, "ana.pub"]
    subprocess.run(line, cwd=tmp_path, check=True)
    path = listed("ana " + (tmp_path / "ana-cert.pub").read_text().strip(), "bo KEY")
    assert not accepts(path, "ana")
    assert [listing.name for listing in keyring_of(path).listings] == ["bo"]
    assert "line 1 of" in caplog.text and "SSH certificate" in caplog.text
    for load in (keyring_of, load_public_key):
        with pytest.raises(ReadmeError, match="SSH certificate"):
            load(tmp_path / "ana-cert.pub")


def test_a_revoked_key_is_left_out_wherever_else_it_is_listed(listed):
    path = listed("ana KEY", "@revoked KEY", f"bo {ssh(another())}")
    assert [listing.name for listing in keyring_of([KEY, path]).listings] == ["bo"]
    with pytest.raises(ReadmeError, match="revoked"):
        keyring_of(listed("ana KEY", "@revoked KEY"))


def test_a_list_of_only_revoked_keys_gets_a_warning_and_still_revokes(listed, caplog):
    good = another()
    assert [
        listing.key for listing in keyring_of([good, KEY, listed("@revoked KEY")]).listings
    ] == [good]
    assert "is marked as revoked" in caplog.text
    of_another_kind = ssh(ec.generate_private_key(ec.SECP256R1()).public_key())
    assert keyring_of([good, listed(f"@revoked {of_another_kind}")]).listings


def test_an_option_on_a_line_of_its_own_is_not_taken_for_prose(listed):
    with pytest.raises(ReadmeError, match="line 1 of"):
        keyring_of(listed('ana valid-before="20200101"', "KEY"))


def test_joined_lists_may_each_have_their_own_encoding(tmp_path):
    lines = (f"Zoë {ssh(KEY)}\r\n".encode(each) for each in ("cp1252", "utf-8-sig", "utf-8"))
    (tmp_path / "list").write_bytes(b"".join(lines))
    assert [listing.name for listing in keyring_of(tmp_path / "list").listings] == ["Zoë"] * 3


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
def test_options_mean_what_they_mean_to_ssh_keygen(ssh_accepts, listed, in_tokyo, options):
    key = generate_key()
    accepts = ssh_accepts(key)
    path = listed(f"ana {options} {ssh(key.public_key())}", "bo KEY")
    keyring, midnight = keyring_of(path), int(datetime(2026, 6, 1, tzinfo=UTC).timestamp())
    for offset in (-9 * 3600 - 1, -9 * 3600, -2, -1, 0, 1, 2):
        when = datetime.fromtimestamp(midnight + offset, UTC).strftime("%Y%m%d%H%M%SZ")
        ours = keyring.name_of(key.public_key(), midnight + offset)
        assert (ours == "ana") == accepts(path, "ana", f"-Overify-time={when}"), when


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
        (lambda: "@cert-authority * KEY", "certificate authority"),
        (lambda: "@revoked KEY", "revoked"),
        (lambda: "@revoked host KEY", "revoked"),
        (lambda: "!ana KEY", "allowed for nobody"),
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
        ('expires="20260101" KEY', "unknown option"),
        ('ana KEY valid-before="20200101"', "valid-before after its key"),
        ("ana KEY retired, VALID-BEFORE=20200101", "valid-before after its key"),
        ('ana KEY namespaces="git"', "namespaces after its key"),
        ("ana KEY @revoked", "@revoked after its key"),
        (f"ana {ssh(KEY)}bo {ssh(KEY)}", "second key"),
        (ssh(KEY) * 2, "second key"),
        (f"KEY ana\u2028{ssh(KEY)} eve", "second key"),
        ("Ana Maria Lima KEY", "no quotes"),
        ('valid-after="20200101" valid-before="20260101" KEY', "space among its options"),
        ('ana valid-after="20200101", valid-before="20260101" KEY', "space among its options"),
        ('ana valid-before = "20260101" KEY', "space among its options"),
        ('ana namespaces="*"valid-before="20200101" KEY', "no comma"),
        ("ana\xa0KEY", "no-break space"),
        ("KEY\xa0ana", "no-break space"),
        ('ana\xa0valid-before="20200101" KEY', "no-break space"),
        ("ana valid-before=\u201c20200101\u201d KEY", "quotation mark"),
        ('ana valid\u2011before="20200101" KEY', "non-breaking hyphen"),
        ('ana valid-before="2026-01-01" KEY', "YYYYMMDD"),
        ('ana valid-before="20261301" KEY', "YYYYMMDD"),
        ("ana valid-before KEY", "YYYYMMDD"),
        ('ana valid-after="20270101",valid-before="20260101" KEY', "not later"),
        ('ana valid-before="20260101",valid-before="20300101" KEY', "twice"),
        ('ana valid-after="20200101" valid-before="20260101" KEY', "space among its options"),
        ('"ana KEY', "damaged"),
        (f"ana {ssh(KEY)[:-8]}", "damaged"),
        ('a"b' * 100_000, "damaged"),
    ],
    ids=lambda value: value[:24],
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
