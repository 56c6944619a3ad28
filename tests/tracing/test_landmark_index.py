"""The landmark index is a cache: it is kept up to date, and no fault in it misleads."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from archive import named, piece, shared_archive, view
from pictures import photo
from PIL import Image

import readme_jax
from readme_jax.tracing.index import MAX_LANDMARKS_PER_KEY, IndexEntry, open_to_write
from readme_jax.tracing.indexing import remove_records
from readme_jax.tracing.results import IndexState

BLANK = Image.new("RGB", (64, 64))
OTHER_IDS = "UPDATE records SET mark_id = randomblob(16)"
# Dies with changed pages already in the file, which only the journal can undo.
KILLED_WRITER = """
import os, signal, sqlite3, sys
connection = sqlite3.connect(sys.argv[1])
connection.execute("PRAGMA cache_size = 1")
connection.execute("DELETE FROM landmarks WHERE code > 0")
connection.executemany("INSERT INTO landmarks VALUES (?, 0)", ((n,) for n in range(20000)))
os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.fixture
def archive(tmp_path_factory, tmp_path):
    return shared_archive(tmp_path_factory.getbasetemp()).copied_to(tmp_path / "store")


def sql(path, statement, *values):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement, values).fetchall()


def counts(path):
    tables = ("records", "pictures", "landmarks")
    return [sql(path, f"SELECT count(*) FROM {table}")[0][0] for table in tables]


def traces_the_first(archive, **options):
    return named(archive.trace(piece(archive.first.image), **options)) == archive.first.mark_id


def test_signings_of_one_picture_share_its_landmarks_until_the_last_is_withdrawn(archive):
    records, pictures, landmarks = counts(archive.index)
    assert (records, pictures) == (3, 2)
    remove_records(archive.store, [archive.second.mark_id])
    assert counts(archive.index) == [2, 2, landmarks]
    assert traces_the_first(archive)
    remove_records(archive.store, [archive.first.mark_id])
    assert counts(archive.index) == [1, 1, pytest.approx(landmarks / 2, rel=0.1)]
    assert archive.search(piece(archive.first.image)) == (None, IndexState.CURRENT, None)


def test_one_reader_sees_the_index_go_stale_and_be_brought_up_to_date(archive):
    tracer, signed = archive.tracer(), archive.sign(photo("chelsea"))
    copy = view(signed.image.crop((100, 50, 350, 250)))
    assert tracer.trace(copy) == (None, IndexState.OUT_OF_DATE, None)
    done = readme_jax.index_records(archive.store)
    assert (done.records, done.added, done.damaged, done.index) == (4, 1, (), archive.index)
    assert named(tracer.trace(copy).trace) == signed.mark_id
    archive.index.unlink()
    assert tracer.trace(copy) == (None, IndexState.OUT_OF_DATE, None)
    assert readme_jax.index_records(archive.store).added == 4
    with ThreadPoolExecutor(3) as pool:
        searches = list(pool.map(tracer.trace, [copy] * 3))
    assert {named(each.trace) for each in searches} == {signed.mark_id}


def test_records_that_were_deleted_by_hand_are_dropped(archive):
    next(archive.store.glob(f"*/{archive.astronaut.mark_id}.c2pa")).unlink()
    assert readme_jax.index_records(archive.store).added == 0
    assert counts(archive.index)[:2] == [2, 1]


def test_a_record_with_a_damaged_reference_is_reported_until_it_is_mended(archive):
    archive.index.unlink()
    path = next(archive.store.glob(f"*/{archive.astronaut.mark_id}.c2pa"))
    sound = path.read_bytes()
    middle = len(sound) // 2
    path.write_bytes(sound[:middle] + bytes(8) + sound[middle + 8 :])
    done = readme_jax.index_records(archive.store)
    assert (done.records, done.damaged) == (2, (str(path),))
    assert archive.search(BLANK).index_state is IndexState.CURRENT
    path.write_bytes(sound)
    assert readme_jax.index_records(archive.store).added == 1


def zeroed(path):
    data = path.read_bytes()
    path.write_bytes(data[:8192].ljust(len(data), b"\0"))


SPOILERS = {
    "cut short": lambda path: os.truncate(path, path.stat().st_size // 2),
    "zeroed": zeroed,
    "empty": lambda path: path.write_bytes(b""),
    "no database": lambda path: path.write_bytes(b"not a database" * 100),
    "newer": lambda path: sql(path, "PRAGMA user_version = 2"),
    "another projection": lambda path: sql(path, "UPDATE about SET projection = 'other'"),
    "a table is missing": lambda path: sql(path, "DROP TABLE landmarks"),
    "another store's": lambda path: sql(path, OTHER_IDS),
}


@pytest.mark.parametrize("spoil", SPOILERS.values(), ids=SPOILERS)
def test_an_unusable_index_says_so_and_is_made_again(archive, spoil):
    before = counts(archive.index)
    spoil(archive.index)
    search = archive.search(BLANK)
    assert search.trace is None and search.index_state is IndexState.UNUSABLE and search.problem
    assert readme_jax.index_records(archive.store).added == 3
    assert counts(archive.index) == before
    assert archive.search(BLANK).index_state is IndexState.CURRENT


def test_random_damage_never_names_another_signing(archive, random):
    sound, copy = np.fromfile(archive.index, np.uint8), piece(archive.second.image)
    for _ in range(6):
        damaged = sound.copy()
        damaged[random.integers(100, len(sound), 40)] = random.integers(0, 256, 40)
        damaged.tofile(archive.index)
        assert named(archive.trace(copy)) in (archive.second.mark_id, None)


def test_an_index_cannot_frame_a_customer_or_hide_one(archive):
    first, second = (bytes.fromhex(each.mark_id) for each in (archive.first, archive.second))
    framing = "UPDATE records SET message = (SELECT message FROM records WHERE mark_id = ?)"
    sql(archive.index, framing, second)
    assert named(archive.trace(piece(archive.second.image))) == archive.second.mark_id
    sql(archive.index, "DELETE FROM records WHERE mark_id = ?", first)
    assert archive.trace(piece(Image.blend(archive.first.image, archive.second.image, 0.5))).rivals


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_writer_that_is_killed_in_a_commit_loses_nothing(archive):
    sound = archive.index.read_bytes()
    subprocess.run([sys.executable, "-c", KILLED_WRITER, archive.index])
    assert archive.index.read_bytes() != sound
    assert traces_the_first(archive)
    assert readme_jax.index_records(archive.store).added == 0


def test_it_is_read_while_it_is_being_changed(archive):
    with closing(sqlite3.connect(archive.index)) as writer:
        writer.execute("DELETE FROM landmarks")  # begins a transaction, which is never committed
        assert traces_the_first(archive)


def test_it_is_read_in_a_read_only_folder_and_makes_no_file_there(archive):
    before = archive.store.stat().st_mtime_ns
    archive.index.chmod(0o444)
    archive.store.chmod(0o555)
    try:
        assert traces_the_first(archive)
    finally:
        archive.store.chmod(0o755)
    assert archive.store.stat().st_mtime_ns == before


def test_a_key_that_many_pictures_share_is_not_filed_again(tmp_path):
    codes, poses = np.array([5 << 40]), np.array([0])
    with open_to_write(tmp_path / "index") as index:
        index.add([IndexEntry(f"{n:032x}", bytes([n]), None, codes + n, poses) for n in range(40)])
    assert counts(tmp_path / "index") == [40, 40, MAX_LANDMARKS_PER_KEY]


def test_another_file_is_never_overwritten(archive, tmp_path):
    text, database, theirs = (tmp_path / name for name in ("text", "database", "theirs"))
    text.write_text("precious")
    sql(database, "CREATE TABLE precious (x)")
    sql(shutil.copy(archive.index, theirs), OTHER_IDS)
    for path in (text, database, theirs):
        before, cause = path.read_bytes(), "another store" if path is theirs else "not a landmark"
        with pytest.raises(readme_jax.ReadmeError, match=cause):
            readme_jax.index_records(archive.store, index=path)
        assert path.read_bytes() == before
    with pytest.raises(readme_jax.ReadmeError, match="not a file"):
        readme_jax.index_records(archive.store, index=tmp_path)


def test_the_commands_keep_an_index_elsewhere(archive, command, tmp_path):
    index = tmp_path / "new folder" / "a#b%20.sqlite"
    assert command("records", "index", "store", "--index", index).stdout == "indexed  3 records\n"
    assert traces_the_first(archive, index=index)
    mistyped = command("records", "remove", "store", archive.first.mark_id, "--index", "nowhere")
    assert mistyped.returncode == 2 and "not a landmark index" in mistyped.stderr
    done = command("records", "remove", "store", archive.first.mark_id, "--index", index)
    assert done.returncode == 0 and counts(index)[0] == 2
