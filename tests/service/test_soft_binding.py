"""A server with a store: its own checks, and other verifiers' lookups."""

import base64
import io
import shutil

import pytest
from pictures import difference, photo, posted
from PIL import Image
from serving import VECTORS, as_answered, serving

from benchmarks.credentials import signed_by_a_stranger
from readme_jax import Signer
from readme_jax.records.bindings import FINGERPRINT, MARK
from readme_jax.records.boxes import manifests_in
from readme_jax.records.store import Store


@pytest.fixture(scope="module")
def server(robust, recorded):
    with serving("--key", robust.public, "--records", recorded.store) as running:
        yield running


@pytest.fixture(scope="module")
def copies(recorded):
    """Neither holds its record. The second was never signed, so only its look can find one."""
    return {"marked": posted(recorded.image, 85), "bare": posted(photo("coffee", (1350, 900)), 90)}


def ids(response):
    return [match["manifestId"] for match in response.json()["matches"]]


def test_the_command_finds_records_at_its_url(server, robust, recorded, copies, command, tmp_path):
    for name, data in copies.items():
        (tmp_path / f"{name}.jpg").write_bytes(data)
    before = server.log()
    line = ["verify", "marked.jpg", "bare.jpg", "--key", robust.public, "--jobs", 1, "--json"]
    done = command(*line, "--records", server.url, env={"no_proxy": "*"})
    assert "POST" not in server.log().removeprefix(before)
    assert len(done.records) == 2
    for row in done.records:
        assert (row["verdict"], row["basis"]) == ("verified", "record")
        words = {"creator": recorded.creator, "caption": recorded.caption}
        signers_id = recorded.id if row["path"] == "marked.jpg" else None  # only a mark proves it
        assert row["record"].items() >= (words | {"id": signers_id}).items()
        answer = server.verify((tmp_path / row["path"]).read_bytes(), name=row["path"])
        assert answer.json() == as_answered(row)


def test_an_edit_comes_with_what_was_signed_there(server, recorded):
    edited, box = recorded.image.copy(), (500, 300, 700, 500)
    edited.paste("blue", box)
    result = server.verify(posted(edited, 85), reference=1).json()
    reference = Image.open(io.BytesIO(base64.b64decode(result["reference"].partition(",")[2])))
    assert (result["verdict"], result["basis"]) == ("altered", "record")
    assert difference(reference.convert("RGB").crop(box), recorded.image.crop(box)) < 6


def test_a_record_is_found_by_its_mark_however_the_value_is_sent(server, recorded):
    mark_id = recorded.result.mark_id
    value = base64.b64encode(bytes.fromhex(mark_id)).decode()
    for spelling in (value, value.replace("+", " "), value.replace("/", "_").rstrip("=")):
        query = {"alg": MARK, "value": spelling}
        assert ids(server.http.get("matches/byBinding", params=query)) == [mark_id]
        assert ids(server.http.post("matches/byBinding", json=query)) == [mark_id]
    response = server.http.get(f"manifests/{mark_id}")
    assert response.headers["Content-Type"] == "application/c2pa"
    assert response.content == recorded.result.record.read_bytes()


@pytest.mark.parametrize(
    ("copy", "algorithm", "found"),
    [("marked", MARK, True), ("bare", MARK, False), ("bare", FINGERPRINT, True)],
)
def test_a_record_is_found_by_content(server, recorded, copies, copy, algorithm, found):
    response = server.http.post(
        "matches/byContent", content=copies[copy], params={"alg": algorithm}
    )
    assert (recorded.result.mark_id in ids(response)) == found


def test_another_picture_matches_nothing(server):
    assert ids(server.http.post("matches/byContent", content=posted(photo("chelsea")))) == []


@pytest.mark.parametrize(
    ("method", "path", "body", "status"),
    [
        ("GET", "matches/byBinding?alg=org.example&value=AAAA", None, 400),
        ("GET", f"matches/byBinding?alg={MARK}&value=%C3%A9", None, 400),
        ("GET", f"matches/byBinding?alg={MARK}&value=AAAA&maxResults=0", None, 400),
        ("GET", f"matches/byBinding?alg={MARK}", None, 400),
        ("POST", "matches/byBinding", b"[]", 400),
        ("POST", "matches/byBinding", bytes(5000), 413),
        ("POST", "matches/byContent", b"words", 415),
        ("POST", "matches/byContent", b"%PDF-1.7", 415),
        ("POST", "matches/byContent", b"\xff\xd8\xff", 400),
        ("POST", "matches/byContent", b"", 400),
        pytest.param(
            "GET", f"matches/byBinding?alg={MARK}&value={'A' * 5000}", None, 414, id="long"
        ),
        ("GET", "manifests/urn:c2pa:77265e02-ef0f-47e4-bc3a-3cc7ca21fae6", None, 404),
        ("GET", "manifests/fingerprints.bin", None, 404),
        ("GET", "manifests/..%2Ffingerprints.bin", None, 404),
    ],
    ids=lambda value: "body" if isinstance(value, bytes) else None,
)
def test_a_bad_lookup_is_told_why(server, method, path, body, status):
    response = server.http.request(method, path, content=body)
    assert response.status_code == status and response.json()["error"]


def test_a_record_is_fetched_by_its_manifests_label_even_if_it_is_new(robust, tmp_path):
    store = shutil.copytree(VECTORS / "records/store", tmp_path / "store")
    (frozen,) = store.glob("*/*.c2pa")
    with serving("--key", robust.public, "--records", store) as server:

        def fetched(path, **query):
            label = manifests_in(path.read_bytes())[0].label
            assert label.startswith("urn:c2pa:")
            return server.http.get(f"manifests/{label}", params=query)

        assert fetched(frozen).content == frozen.read_bytes()
        signer = Signer(robust.key, records=store, threads=1)
        signed = signer.sign_bytes(signed_by_a_stranger(posted(photo("chelsea"), 92)))
        assert fetched(signed.record).content == signed.record.read_bytes()
        active, _ = manifests_in(signed.record.read_bytes())
        assert manifests_in(fetched(signed.record, returnActiveManifest=True).content) == [active]
        Store(store).remove([frozen.stem])
        assert fetched(VECTORS / "records" / frozen.relative_to(tmp_path)).status_code == 404


def test_records_are_served_from_a_bucket(robust, recorded, copies, s3):
    files = (path for path in recorded.store.rglob("*") if path.is_file())
    s3.fill("served", {str(path.relative_to(recorded.store)): path.read_bytes() for path in files})
    address = f"manifests/{recorded.result.mark_id}"
    with serving("--key", robust.public, "--records", "s3://served/") as server:
        assert [server.verify(data).json()["basis"] for data in copies.values()] == ["record"] * 2
        assert server.http.get(address).content == recorded.result.record.read_bytes()
        s3.refuse = lambda method, path: 403
        failed = server.http.get(address)
        assert failed.status_code == 500 and "served" not in failed.text
