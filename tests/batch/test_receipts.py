import errno
import fcntl
import json
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor, wait

import pytest
from conftest import ROOT
from folders import fill, statuses
from PIL import Image

from readme_jax import ReadmeError, load_private_key
from readme_jax.batch import ledger, receipts
from readme_jax.batch.jobs import SignJob
from readme_jax.batch.rows import SignRow
from readme_jax.batch.tasks import Task
from readme_jax.cli.report import Report
from readme_jax.hashing import sha256
from readme_jax.keys.files import private_pem
from readme_jax.networks.weights import SHIPPED
from readme_jax.options import SignOptions
from readme_jax.records.certificate import own_certificate

VECTORS = ROOT / "tests/vectors"


def key(number):
    return sha256(str(number).encode()).hex().encode()


def lines(numbers, end=b"\n"):
    return b"".join(b"%d " % number + key(number) + end for number in numbers)


def holds(path, numbers):
    return [n for n in numbers if ledger.find(path, key(n)) == [b"%d " % n]]


def bytes_read():
    with open("/proc/self/io") as counters:
        return int(counters.readline().split()[1])


@pytest.mark.parametrize("end", [b"\n", b"\r\n"])
def test_a_long_ledger_finds_each_line_as_it_grows(tmp_path, end):
    path = tmp_path / "ledger"
    for count in (10, 20_000, 20_010, 30_000):  # no index; an index; a tail after it; a longer one
        path.write_bytes(lines(range(count), end))
        wanted = [*range(0, count, 97), count - 1]
        assert holds(path, [*wanted, count, -1]) == wanted
        assert (tmp_path / "ledger.index").exists() == (count > 10)


@pytest.mark.skipif(not ROOT.joinpath("/proc/self/io").exists(), reason="needs Linux's counters")
def test_a_lookup_reads_next_to_none_of_a_long_ledger(tmp_path):
    (path := tmp_path / "ledger").write_bytes(lines(range(50_000)))
    assert holds(path, [0])
    before = bytes_read()
    assert holds(path, [49_000, -1]) == [49_000]
    assert bytes_read() - before < 10_000


def test_an_index_is_never_believed_over_its_ledger(tmp_path):
    path = tmp_path / "ledger"
    path.write_bytes(lines(range(5000)))
    assert holds(path, [1, 5001]) == [1]
    path.write_bytes(lines(range(5000, 11_000)))  # deleted, and grown again
    assert holds(path, [1, 5001]) == [5001]
    (tmp_path / "ledger.index").write_bytes(b"\0\0\0\0\0\0\1\0" * 999)
    assert holds(path, [1, 5001]) == [5001]
    path.write_bytes(bytes(3 << 20) + b"\n" + lines([7]) + b"half a li")
    assert holds(path, [7, 5001]) == [7]


def test_an_index_that_was_cut_short_is_made_again(tmp_path):
    (path := tmp_path / "ledger").write_bytes(lines(range(5000)))
    assert holds(path, [1]) == [1]
    whole = (index := tmp_path / "ledger.index").read_bytes()
    index.write_bytes(whole[: len(whole) // 16 * 8])
    assert holds(path, range(0, 5000, 50)) == list(range(0, 5000, 50))
    assert index.read_bytes() == whole


def test_an_index_that_cannot_be_saved_is_made_once(tmp_path, monkeypatch):
    (path := tmp_path / "ledger").write_bytes(lines(range(5000)))
    (tmp_path / "ledger.index").mkdir()
    assert holds(path, [1]) == [1]
    monkeypatch.delattr(ledger, "_extended")
    assert holds(path, [2, -1]) == [2]


def test_a_receipt_after_one_that_was_cut_short(tmp_path):
    path, receipt = tmp_path / receipts.NAME, receipts.Receipt("origin", 2, "id", "ab/id.c2pa")
    kept = receipts.Receipts(str(tmp_path / "a.jpg"))
    kept.write_with(b"first", "signed", receipt, replace=True)
    path.write_bytes(path.read_bytes()[:30])
    kept.write_with(b"second", "signed", receipt, replace=True)
    assert kept.of_output("signed", sha256(b"second"), {}) == [receipt]
    assert kept.of_output("signed", sha256(b"first"), {}) == []
    assert kept.of_output("map", sha256(b"second"), {}) == []


@pytest.fixture
def retrained(tmp_path):
    """The shipped model, with an encoder whose bytes differ."""
    folder = shutil.copytree(SHIPPED / "robust", tmp_path / "model")
    encoder = (folder / "encoder.onnx").read_bytes() + b"\x32\x01!"  # sets its `doc_string`
    (folder / "encoder.onnx").write_bytes(encoder)
    manifest = json.loads((folder / "manifest.json").read_text())
    manifest["sha256"]["encoder.onnx"] = sha256(encoder).hex()
    (folder / "manifest.json").write_text(json.dumps(manifest))
    return folder


def test_the_first_releases_receipts_skip_after_retraining(tmp_path, retrained):
    shutil.copytree(VECTORS / "batch", tmp_path, dirs_exist_ok=True)
    pem = private_pem(load_private_key(VECTORS / "locked.key", passphrase="open sesame"))
    task = Task(str(tmp_path / "in/a.jpg"), str(tmp_path / "out/a.jpg"))
    row = SignJob(pem, SignOptions(model=retrained, strength="normal", source=None))(task)
    assert (row.status, row.format_version) == ("skipped", 1)
    assert SignJob(pem, SignOptions()).wrote(task.output, task)
    for other in ({"strength": "strong"}, {"strength": "web"}, {"source": "capture"}):
        assert SignJob(pem, SignOptions(**other))(task).status == "error"


def test_a_receipt_outlasts_the_encoder_and_gives_back_the_mark(robust, tmp_path, retrained):
    fill(tmp_path / "in", 1)
    task = Task(str(tmp_path / "in/00.jpg"), str(tmp_path / "out/00.jpg"))
    first = SignJob(str(robust.private), SignOptions(threads=1))(task)
    again = SignJob(str(robust.private), SignOptions(model=retrained, keep_size=False))(task)
    assert (first.status, again.status) == ("signed", "skipped")
    assert first.mark_id and again.mark_id == first.mark_id
    assert again.format_version == robust.signer.format_version
    for other in ({"strength": "web"}, {"source": "capture"}, {"keep_size": True}):
        assert "already exists" in SignJob(str(robust.private), SignOptions(**other))(task).error


def test_a_certificate_counts_by_its_content(tmp_path):
    for name, text in (("a", "one"), ("b", "one"), ("c", "two")):
        (tmp_path / name).write_text(text)
    a, b, c = (receipts._counted("certificate", tmp_path / name) for name in "abc")
    assert a == b != c
    with pytest.raises(ReadmeError, match="does not exist"):
        receipts._counted("certificate", tmp_path / "d")


def test_the_summary_counts_outputs_in_an_older_format(capsys):
    fields = {"path": "a", "output": "b", "scheme": "robust", "key_id": "0", "device": "cpu"}
    rows = [SignRow(status="skipped", format_version=n, **fields) for n in (1, 2, 1)]
    report = Report(sys.stdout, as_json=False, newest=2)
    for row in rows:
        report.add(row)
    report.finish()
    assert report.status == 0
    assert "in an older format: 2;" in capsys.readouterr().err


def test_receipts_cover_records(command, robust, tmp_path):
    fill(tmp_path / "in", 2)
    line = ["sign", "in", "--out", "out", "--json", "--key", robust.private, "--jobs", 2]
    chosen = ["--records", "store", "--c2pa", "--creator", "Ada", "--caption", "Coffee"]
    first = command(*line, *chosen)
    (tmp_path / first.records[1]["record"]).unlink()
    again = command(*line, *chosen)
    assert (statuses(first), statuses(again)) == (["signed"] * 2, ["skipped", "error"])
    assert again.records[0]["record"] == first.records[0]["record"]
    assert "its record is not in" in again.stderr

    task = Task(str(tmp_path / "in/00.jpg"), str(tmp_path / "out/00.jpg"))
    options = {"records": tmp_path / "store", "c2pa": True, "creator": "Ada", "caption": "Coffee"}
    (tmp_path / "chain.pem").write_text(own_certificate(robust.key))
    others = {
        "records": None,
        "c2pa": False,
        "creator": "Bob",
        "caption": None,
        "certificate": tmp_path / "chain.pem",
    }
    assert SignJob(str(robust.private), SignOptions(**options))(task).status == "skipped"
    for name, value in others.items():
        assert (
            "these options"
            in SignJob(str(robust.private), SignOptions(**options | {name: value}))(task).error
        )


def test_one_picture_is_skipped_even_with_no_home_to_write_in(robust, tmp_path, monkeypatch):
    fill(tmp_path / "in", 1)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "in/00.jpg"))  # even root cannot use this
    task = Task(str(tmp_path / "in/00.jpg"), str(tmp_path / "a.jpg"), single=True)
    job = SignJob(str(robust.private), SignOptions(threads=1))
    assert [job(task).status, job(task).status] == ["signed", "skipped"]
    (tmp_path / receipts.NAME).unlink()
    assert "no receipt shows" in job(task).error


def test_signing_goes_on_where_the_shared_ledger_cannot_be_written(robust, tmp_path):
    fill(tmp_path / "in", 1)
    (tmp_path / "out" / receipts.NAME).mkdir(parents=True)  # even root cannot append to this
    task = Task(str(tmp_path / "in/00.jpg"), str(tmp_path / "out/00.jpg"))
    job = SignJob(str(robust.private), SignOptions(threads=1))
    assert [job(task).status, job(task).status] == ["signed", "skipped"]


def test_receipts_tell_qualities_apart(command, robust, tmp_path):
    fill(tmp_path / "in", 1)
    line = ["sign", "in", "--out", "out", "--json", "--key", robust.private, "--quality"]
    assert statuses(command(*line, "keep")) == ["signed"]
    tables = [Image.open(tmp_path / folder / "00.jpg").quantization for folder in ("in", "out")]
    assert tables[0] == tables[1]
    task = Task(str(tmp_path / "in/00.jpg"), str(tmp_path / "out/00.jpg"))
    jobs = [SignJob(str(robust.private), SignOptions(quality=each)) for each in ("keep", 75, None)]
    assert [job(task).status for job in jobs] == ["skipped", "error", "error"]
    assert "from 1 to 100, or keep" in command(*line, "101").stderr


def test_writers_take_turns_on_a_disk_without_locks(tmp_path, monkeypatch):
    def no_locks(file, operation):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    with ThreadPoolExecutor(1) as pool:
        with ledger._locked(path := tmp_path / "ledger", wait=True):
            second = pool.submit(ledger.append, path, b"1 ", key(1))
            assert not wait([second], timeout=0.2).done and path.read_bytes() == b""
        second.result()
    assert holds(path, [1]) == [1]


def test_the_lock_is_taken_as_nfs_needs_it(tmp_path, monkeypatch):
    flock, modes = fcntl.flock, []
    monkeypatch.setattr(
        fcntl, "flock", lambda file, how: modes.append(file.mode) or flock(file, how)
    )
    (path := tmp_path / "ledger").write_bytes(lines(range(5000)))
    assert ledger.find(path, key(1), read_only=True) and os.listdir(tmp_path) == ["ledger"]
    path.write_bytes(lines(range(10_000)))
    assert holds(path, [1]) == [1] and modes == ["ab"]
