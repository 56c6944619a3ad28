"""A key's text, given where it does not belong, is never repeated."""

import base64
import os
import re
import sys
import traceback
from random import Random

import pytest
from cryptography.hazmat.primitives import serialization as s
from pictures import photo

import readme_jax
from readme_jax import ReadmeError, Signer, Verifier
from readme_jax.cli import app, terminal
from readme_jax.keys.files import private_pem
from readme_jax.secrecy import holds_key


@pytest.fixture(scope="module")
def spellings(robust, paper):
    found = []
    for key in (robust.key, paper.key):
        ssh = key.private_bytes(s.Encoding.PEM, s.PrivateFormat.OpenSSH, s.NoEncryption())
        der = key.private_bytes(s.Encoding.DER, s.PrivateFormat.PKCS8, s.NoEncryption())
        for pem in (private_pem(key).decode(), ssh.decode()):
            body = pem.splitlines()[1:-1]
            found += [pem, pem.replace("\n", r"\n"), pem.replace("\n", " "), "".join(body)]
            found += ["\n".join(body), base64.b64encode(pem.encode()).decode()]
        found.append(der.hex())
    return found


def assert_silent(message, text):
    flat = message.replace("/", "")  # a path drops doubled ones
    pieces = re.findall(r"[A-Za-z0-9+]{12}", text.replace("/", ""))
    assert pieces and not [piece for piece in pieces if piece in flat]


def test_no_library_call_repeats_a_key(spellings, robust, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    as_key = [Signer, Verifier, readme_jax.load_private_key, readme_jax.load_public_key]
    elsewhere = [
        robust.verify,
        readme_jax.generate_key,
        lambda text: Verifier([robust.public, text]),
        lambda text: Signer(robust.key, model=text),
        lambda text: Signer(robust.key, strength=text),
        lambda text: Signer(robust.key, device=text),
        lambda text: robust.sign_file(text, "b.png"),
        lambda text: robust.signer.sign_bytes(b"", format=text),
        lambda text: readme_jax.save_key(robust.key, text),
    ]
    seed = robust.key.private_bytes_raw()
    bare = [seed.hex(), base64.b64encode(seed).decode(), base64.urlsafe_b64encode(seed).decode()]
    cases = [(call, text, text) for call in as_key + elsewhere for text in spellings]
    cases += [(call, text, text) for call in as_key for text in bare]
    cases += [(call, text.encode(), text) for call in as_key for text in spellings]
    for call, given, text in cases:
        with pytest.raises(ReadmeError) as caught:
            call(given)
        assert_silent("".join(traceback.format_exception(caught.value)), text)
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize(
    "line",
    [
        "sign a.jpg --key TEXT --out b.png",
        "sign a.jpg --key=TEXT --out b.png",
        "sign TEXT --key k --out b.png --json",
        "sign a.jpg --key k --out TEXT",
        "sign a.jpg --key k --out b.png --jobs TEXT",
        "verify a.jpg --key TEXT",
        "keygen TEXT",
        "TEXT",
    ],
)
def test_no_argument_is_repeated(spellings, line, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", dict(os.environ))  # `main` sets up a whole process
    monkeypatch.setattr(terminal, "set_up", lambda: None)
    for text in spellings:
        quoted = [word.replace("TEXT", text) for word in line.split()]
        for arguments in (quoted, line.replace("TEXT", text).split()):
            monkeypatch.setattr(sys, "argv", ["readme-jax", *arguments])
            assert app.main() == 2
            message = "".join(capsys.readouterr())
            assert "a key's text" in message
            assert_silent(message, text)
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize(
    "name",
    [
        "/Users/Alice/Pictures/Holiday2024/Originals/DayOne/Morning",
        "photos/AF1QipNx7Yq3kZt0Vb8LmWc2RsUd5HjKe9PoGa4TfXyB.jpg",
        "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855",
        "Private key of the old town, 1902.tif",
        "Shoots/NYC/2026/ACME/HQ/Portraits/CEO/Final/JPEG/",
        "Shoots/2026Q1/NYC/Day1/CamA/DSC0001/RAW/v2/JPEG/Web",
        "./ACMEPortraitsOfTheCEOAndCFOForNYCAnnualReport",
        "s3://Shoots/AF1QipNx7Yq3kZt0Vb8LmWc2RsUd5HjKe9PoGa4TfXyB",
        "https://example.com/a.jpg?sp=r&sig=x7Yq3kZt0Vb8LmWc2RsUd5HjKe9PoGa4TfXyBAF1QiN%3D",
    ],
)
def test_an_honest_name_is_not_taken_for_a_key(name):
    assert not holds_key(f"{name} does not exist")


def test_a_new_folder_in_mixed_case_is_used(command, robust, tmp_path):
    out = "Shoots/NYC/2026/ACME/HQ/Portraits/CEO/Final/JPEG/"
    photo().save(tmp_path / "a.jpg")
    assert command("sign", "a.jpg", "--key", robust.private, "--out", out).returncode == 0
    assert (tmp_path / out / "a.jpg").exists()


def test_a_key_in_or_beside_a_url_is_still_recognised(spellings):
    for text in spellings:
        assert holds_key(f"https://example.com/a.jpg?key={text}")
    seed = base64.b64encode(Random(0).randbytes(32)).decode()
    assert holds_key(f"https://example.com/a.jpg {seed}")


def test_nearly_every_line_from_the_middle_of_a_key_is_recognised():
    random = Random(0)
    lines = [base64.b64encode(random.randbytes(48)).decode() for _ in range(5000)]
    assert sum(not holds_key(line) for line in lines) <= 5


@pytest.mark.parametrize("name", ["studio", "/no/such/folder/with/a/long/name/studio.key"])
def test_a_missing_key_file_is_still_named(name):
    with pytest.raises(ReadmeError, match=f"{name} does not exist"):
        Signer(name)
