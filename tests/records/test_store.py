"""The folder of records, and the commands that fill it and look after it."""

import errno
import shutil
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import numpy as np
import pytest
from pictures import difference, photo, posted, stored
from PIL import Image

import readme_jax
from readme_jax import ReadmeError
from readme_jax.records.bindings import FINGERPRINT, MARK
from readme_jax.records.store import INDEX, Store, index_entries


@pytest.mark.parametrize("refusal", [None, errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_many_writers_lose_no_entry_while_the_index_is_rewritten(
    tmp_path, random, monkeypatch, refusal
):
    """`refusal` is what a disk without locks answers."""
    if refusal:
        (tmp_path / ".lock").touch()
        monkeypatch.setattr("fcntl.flock", Mock(side_effect=OSError(refusal, "no locks")))
    wanted = {random.bytes(16).hex(): random.bytes(32) for _ in range(40)}

    def write(mark_id):
        Store(tmp_path).add(mark_id, b"record", wanted[mark_id])
        Store(tmp_path).add(mark_id[::-1], b"withdrawn", bytes(32))
        Store(tmp_path).remove([mark_id[::-1]])

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(write, wanted))
    assert index_entries((tmp_path / INDEX).read_bytes()).keys() == wanted.keys()
    assert all(Store(tmp_path).by_binding(FINGERPRINT, look) == [n] for n, look in wanted.items())


def test_a_torn_entry_spoils_no_later_one(tmp_path):
    (tmp_path / INDEX).write_bytes(b"torn")
    Store(tmp_path).add("ab" * 16, b"record", b"\xff" * 32)
    assert Store(tmp_path).by_binding(FINGERPRINT, b"\xff" * 32) == ["ab" * 16]


def test_only_an_id_names_a_file(recorded):
    store, mark_id = Store(recorded.store), recorded.result.mark_id
    assert store.by_binding(MARK, bytes.fromhex(mark_id)) == [mark_id]
    assert store.manifest(f"../{recorded.store.name}/{mark_id[:2]}/{mark_id}") is None
    assert store.by_binding(MARK, b"") == store.by_binding(FINGERPRINT, b"short") == []


def test_a_store_that_is_not_there_is_an_error_and_a_missing_record_a_note(
    recorded, robust, tmp_path
):
    with pytest.raises(ReadmeError, match="does not exist"):
        readme_jax.Verifier(robust.public, records=tmp_path / "typo")
    result = readme_jax.Verifier(robust.public, records=tmp_path).verify(recorded.image)
    assert result.basis == "seal" and "the store holds no record of it" in result.notes
    assert list(tmp_path.iterdir()) == []


def test_no_picture_appears_if_its_record_cannot_be_kept(robust, tmp_path):
    photo("chelsea").save(tmp_path / "in.png")
    signer = readme_jax.Signer(robust.key, records=tmp_path / "store")
    (tmp_path / "store" / INDEX).mkdir()
    with pytest.raises(ReadmeError, match="cannot write"):
        signer.sign_file(tmp_path / "in.png", tmp_path / "out.png")
    assert not (tmp_path / "out.png").exists()


def test_a_batch_is_recorded_indexed_and_withdrawn(command, robust, tmp_path):
    (tmp_path / "in").mkdir()
    for name in ("chelsea", "coffee"):
        photo(name).save(tmp_path / f"in/{name}.png")
    sign = ("sign", "in", "--out", "out", "--key", robust.private, "--records", "store", "--json")
    cat, _ = sorted(command(*sign, "--c2pa", "--jobs", 2).records, key=lambda r: r["path"])
    store = tmp_path / "store"
    assert cat["record"] == str(store / cat["mark_id"][:2] / f"{cat['mark_id']}.c2pa")

    def found_by_look():
        verifier = readme_jax.Verifier(robust.public, records=store, quick=True)
        return [verifier.verify(photo(name)).basis for name in ("chelsea", "coffee")]

    (store / INDEX).unlink()
    assert found_by_look() == [None, None]
    (store / "00").mkdir(exist_ok=True)
    shutil.copy(cat["record"], store / "00" / f"{'0' * 32}.c2pa")
    done = command("records", "index", "store")
    assert (done.returncode, done.stdout) == (1, "indexed  2 records\n") and "0000" in done.stderr
    assert found_by_look() == ["record", "record"]

    assert command("records", "remove", "store", cat["mark_id"], "f" * 32).returncode == 2
    assert command("records", "remove", "store", cat["mark_id"].upper()).returncode == 0
    assert found_by_look() == [None, "record"]
    assert bytes.fromhex(cat["mark_id"]) not in (store / INDEX).read_bytes()


def test_the_terminal_shows_words_as_text_and_the_map_the_signed_picture(
    command, recorded, robust, tmp_path
):
    edited = recorded.image.copy()
    edited.paste("blue", (900, 200, 1000, 300))
    (tmp_path / "copy.jpg").write_bytes(posted(edited, 90))
    options = ("--key", robust.public, "--records", recorded.store, "--map", "map.png")
    done = command("verify", "copy.jpg", *options)
    assert done.stdout.startswith("altered") and recorded.creator in done.stdout
    assert "<b>black</b>" in done.stdout and "\x1b" not in done.stdout
    drawn = np.asarray(Image.open(tmp_path / "map.png"))
    beside, inside = drawn[:, -1350:], np.s_[220:280, 920:980]
    assert drawn.shape[0] == 900 and drawn.shape[1] > 2700
    assert difference(beside[inside], np.asarray(recorded.image)[inside]) < 8
    assert difference(drawn[inside], beside[inside]) > 40


def test_signing_keeps_no_record_unless_asked(robust):
    signed = robust.signer.sign_bytes(stored(photo("chelsea")))
    assert signed.record is None and b"c2pa" not in signed.data
