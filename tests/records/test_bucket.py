"""A store of records in a bucket, on an S3 server on loopback."""

from concurrent.futures import ThreadPoolExecutor

import fsspec
import pytest
from pictures import photo, posted, stored

from readme_jax import ReadmeError, Signer, Verifier, index_records
from readme_jax.errors import StorageFailure
from readme_jax.records.bindings import FINGERPRINT
from readme_jax.records.boxes import manifests_in
from readme_jax.records.store import INDEX, Labels, Store, relative_path

PICTURE = stored(photo(size=(400, 300)), "JPEG", quality=92)


def test_a_batch_is_recorded_resumed_indexed_and_withdrawn(command, robust, s3, tmp_path):
    s3.fill("batch-records", {})
    store = "s3://batch-records/kept/"
    (tmp_path / "in").mkdir()
    for name in ("chelsea", "coffee"):
        photo(name).save(tmp_path / f"in/{name}.png")
    sign = ("sign", "in", "--out", "out", "--key", robust.private, "--records", store, "--json")
    cat, coffee = command(*sign, "--jobs", 2).records
    names = [relative_path(row["mark_id"]) for row in (cat, coffee)]
    assert [cat["record"], coffee["record"]] == [store + name for name in names]
    assert s3.objects("batch-records").keys() == {f"kept/{name}" for name in names}

    verifier = Verifier(robust.public, records=store, quick=True, threads=1)
    assert verifier.verify(tmp_path / cat["output"]).basis == "exact"
    assert verifier.verify(photo("chelsea")).verdict == "no_signature"
    assert command("records", "index", store).stdout == "indexed  2 records\n"
    assert verifier.verify(photo("chelsea")).basis == "record"

    assert command("records", "remove", store, cat["mark_id"]).returncode == 0
    assert verifier.verify(photo("chelsea")).verdict == "no_signature"
    assert bytes.fromhex(cat["mark_id"]) not in s3.objects("batch-records")[f"kept/{INDEX}"].value
    lost, done = command(*sign, "--jobs", 1).records
    assert "its record is not in" in lost["error"]
    assert (done["status"], done["record"]) == ("skipped", coffee["record"])


def test_a_copy_of_a_folder_is_a_store_whose_index_is_read_once(recorded, s3):
    mark_id, record = recorded.result.mark_id, recorded.result.record.read_bytes()
    wrongly_named = relative_path("0" * 32)
    s3.fill("copied", {relative_path(mark_id): record, wrongly_named: record, "a.txt": b""})
    store = Store("s3://copied")
    assert store.rebuild_index() == (1, [f"s3://copied/{wrongly_named}"])
    index = s3.objects("copied")[INDEX].value
    assert index == (recorded.store / INDEX).read_bytes()[: len(index)]
    assert Labels(store).id_of(manifests_in(record)[0].label) == mark_id
    s3.requests.clear()
    assert store.by_binding(FINGERPRINT, index[:32]) == [mark_id]
    assert store.rebuild_index()[0] == 1
    downloads = [path for method, path in s3.requests if method != "HEAD" and "." in path]
    assert downloads == [f"/copied/{wrongly_named}"]


def test_writers_do_not_disturb_each_other_or_replace_a_record(s3, random):
    s3.fill("shared", {})
    ids = [random.bytes(16).hex() for _ in range(20)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda each: Store("s3://shared/").add(each, b"first", bytes(32)), ids))
    store = Store("s3://shared/")
    with pytest.raises(StorageFailure, match="exists"):
        store.add(ids[0], b"second", bytes(32))
    assert [store.manifest(each) for each in ids] == [b"first"] * 20
    assert store.first_missing([*ids, "f" * 32, "e" * 32]) == "f" * 32


def test_a_failing_bucket_is_blamed_and_loses_nothing(robust, s3, tmp_path):
    s3.fill("failing", {})
    signer = Signer(robust.key, records="s3://failing/", threads=1)
    verifier = Verifier(robust.public, records="s3://failing/", threads=1)
    signed = signer.sign_bytes(PICTURE)
    s3.refuse = lambda method, path: 403 if path.endswith(".c2pa") else None
    (tmp_path / "a.jpg").write_bytes(PICTURE)
    with pytest.raises(StorageFailure, match=r"cannot write s3://failing/.*s3:PutObject"):
        signer.sign_file(tmp_path / "a.jpg", tmp_path / "b.jpg")
    assert not (tmp_path / "b.jpg").exists()
    result = verifier.verify(signed.data)
    assert result.basis == "seal" and "record_lookup_failed" in result.note_codes
    with pytest.raises(StorageFailure, match="denied"):  # and the record is not called damaged
        index_records("s3://failing/")
    with pytest.raises(StorageFailure, match="the bucket misspelt does not exist"):
        Verifier(robust.public, records="s3://misspelt/records")


def test_another_file_system_works_and_its_password_is_never_shown(robust, s3):
    url = "memory://ada:sesame@host/records"
    try:
        signed = Signer(robust.key, records=url, threads=1).sign_bytes(PICTURE)
        assert signed.record == f"memory://ada@host/records/{relative_path(signed.mark_id)}"
        assert index_records(url).records == 1
        copy = posted(photo(size=(400, 300)), 90)
        assert Verifier(robust.public, records=url, threads=1).verify(copy).basis == "record"
        with pytest.raises(ReadmeError, match=r"^memory://ada@host/records/ holds no record"):
            Store(url).remove(["f" * 32])
    finally:
        fsspec.filesystem("memory").store.clear()
    for bad in ("nowhere://ada:sesame@host/", "memory://a?token=sesame", "s3://ada:sesame/x@b/"):
        with pytest.raises(ReadmeError) as refusal:
            Store(bad)
        assert "sesame" not in str(refusal.value)


def test_a_file_url_is_a_folder(robust, tmp_path):
    signed = Signer(robust.key, records=f"file://{tmp_path}/a", threads=1).sign_bytes(PICTURE)
    assert signed.record.is_relative_to(tmp_path / "a") and (tmp_path / "a" / INDEX).exists()
