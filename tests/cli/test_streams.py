import io
import json
import os
import pty
import re
import subprocess

import pytest
from conftest import COMMAND, ROOT
from pictures import photo, stored
from PIL import Image


@pytest.fixture
def run(tmp_path, robust):
    def run(line, **streams):
        keys = {"K": robust.private, "P": robust.public}
        arguments = [keys.get(word, word) for word in line.split()]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
        return subprocess.run([COMMAND, *arguments], cwd=tmp_path, timeout=120, **streams)

    (tmp_path / "a.jpg").write_bytes(stored(photo(size=(400, 300)), "JPEG"))
    return run


def test_a_picture_goes_through_pipes(run, tmp_path):
    done = run("sign - --key K --out - --format png", input=(tmp_path / "a.jpg").read_bytes())
    assert done.returncode == 0 and done.stderr.startswith(b"signed  - -> -")
    assert Image.open(io.BytesIO(done.stdout)).format == "PNG"
    assert done.stdout.endswith(b"IEND\xaeB`\x82") and os.listdir(tmp_path) == ["a.jpg"]
    found = run("verify - a.jpg --key P --quick", input=done.stdout).stdout.splitlines()
    assert [line.split()[:2] for line in found if not line.startswith(b" ")] == [
        [b"verified", b"-"],
        [b"no_signature", b"a.jpg"],
    ]


def test_standard_input_goes_to_a_file(run, robust, tmp_path):
    done = run("sign - --key K --out b.jpg --json", input=(tmp_path / "a.jpg").read_bytes())
    assert done.stdout.startswith(b'{"path": "-"') and robust.verify(tmp_path / "b.jpg")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("sign - --key K --out - --format png", "standard input is not a picture"),
        ("sign a.jpg --key K --out -", "add --format"),
        ("sign a.jpg --key K --out - --format png --json", "both need standard output"),
        ("sign . --key K --out - --format png", "takes one picture"),
        ("sign - --key K --out signed/", "has no name"),
        ("verify - --key P --ray", "--ray needs files"),
        ("verify a.jpg --key P --map -", "--map needs a file"),
    ],
)
def test_a_misuse_gets_one_line_and_no_output(run, line, cause):
    done = run(line, input=b"text")
    assert (done.returncode, done.stdout, done.stderr.count(b"\n")) == (2, b"", 1)
    assert cause in done.stderr.decode()


def test_a_terminal_is_refused(run):
    ours, theirs = pty.openpty()
    assert b"is a terminal" in run("sign a.jpg --key K --out - --format png", stdout=theirs).stderr
    assert b"is a terminal" in run("verify - --key P", stdin=theirs).stderr
    os.close(ours)
    os.close(theirs)


def test_a_stream_that_is_joined_to_the_input_is_guarded(run, tmp_path):
    before = (tmp_path / "a.jpg").read_bytes()
    with open(tmp_path / "a.jpg", "rb") as file:
        assert b"is an input" in run("sign - --key K --out a.jpg --force", stdin=file).stderr
    with open(tmp_path / "a.jpg", "ab") as file:
        assert b"is an input" in run("sign a.jpg --key K --out - --format png", stdout=file).stderr
    assert (tmp_path / "a.jpg").read_bytes() == before


def test_the_manuals_pipeline(robust, tmp_path):
    (line,) = re.findall(r"readme-jax (sign - .*)", (ROOT / "docs/command.md").read_text())
    photo(size=(400, 300)).save(tmp_path / "photo.jpg")
    secret = os.environ | {"STUDIO_KEY": robust.private.read_text()}
    subprocess.run(["bash", "-c", f"'{COMMAND}' {line}"], cwd=tmp_path, env=secret, check=True)
    assert robust.verify(tmp_path / "signed.jpg")


def test_a_progress_bar_stays_out_of_a_pipe(run, tmp_path):
    (tmp_path / "b.jpg").write_bytes((tmp_path / "a.jpg").read_bytes())
    ours, theirs = pty.openpty()
    done = run("verify . --key P --quick --json", stderr=theirs, env=os.environ | {"TERM": "xterm"})
    shown = os.read(ours, 1 << 16)
    os.close(ours)
    os.close(theirs)
    assert [json.loads(line)["path"] for line in done.stdout.splitlines()] == ["./a.jpg", "./b.jpg"]
    assert b"2/2" in shown and b"no_signature: 2" in shown


def test_a_reader_that_has_gone_is_no_error_to_report(run):
    reading, writing = os.pipe()
    os.close(reading)
    done = run("verify a.jpg --key P --quick", stdout=writing)
    os.close(writing)
    assert (done.returncode, done.stderr) == (1, b"")
