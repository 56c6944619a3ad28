from itertools import count

import pytest
from folders import files_in, jpeg, planned, statuses, tar, untar

from readme_jax import ReadmeError
from readme_jax.batch import locations
from readme_jax.batch.jobs import SignJob
from readme_jax.batch.tasks import Task
from readme_jax.options import SignOptions


@pytest.fixture
def job(robust):
    return SignJob(str(robust.private), SignOptions(threads=1), force=True)


def test_a_bucket_is_signed_through_a_server_that_fails_one_request_in_ten(command, robust, s3):
    objects = {
        "in/a.jpg": jpeg(0),
        "in/sub/b": jpeg(1),
        "in/notes.txt": b"",
        "in/@eaDir/a.jpg": b"",
    }
    s3.fill("flaky", objects | {"a.tar": tar({"0.jpg": jpeg(2), "0.txt": b"A cup"})})
    requests = count(7)
    s3.refuse = lambda method, path: None if next(requests) % 10 else 500
    inputs = ["s3://flaky/in", "s3://flaky/*.tar"]
    line = ["sign", *inputs, "--out", "s3://flaky/in/out/", "--key", robust.private, "--json"]
    first = command(*line)
    assert [(row["status"], row["output"]) for row in first.records] == [
        ("signed", f"s3://flaky/in/out/{name}") for name in ("a.jpg", "sub/b", "a.tar")
    ]
    assert "passed over: s3://flaky/in/@eaDir" in first.stderr
    written = {key: found.value for key, found in s3.objects("flaky").items()}
    assert robust.verify(untar(written["in/out/a.tar"])["0.jpg"])
    s3.requests.clear()
    again = command(*line)
    assert statuses(again) == ["skipped"] * 3 and again.returncode == 0
    assert [row["mark_id"] for row in again.records] == [row["mark_id"] for row in first.records]
    assert {method for method, _ in s3.requests} == {"GET", "HEAD"}
    found = command("verify", "s3://flaky/in/out", "--key", robust.public, "--json")
    assert [row["verdict"] for row in found.records] == ["verified"] * 2


def test_a_long_listing_is_whole(s3):
    names = [f"in/{number % 7}/{number}.jpg" for number in range(2500)]
    s3.fill("long", dict.fromkeys([*names, "in2/other.jpg", "in/0/"], b"1"))
    assert [task.path for task in planned(["s3://long/in"], None)] == [
        f"s3://long/{name}" for name in sorted(names)
    ]


def test_odd_keys_write_nothing_outside_the_output(command, robust, s3, tmp_path):
    odd = ["in/../x.jpg", "in/a/../../../y.jpg", "in//b.jpg", "in/b.jpg/c.jpg"]
    s3.fill("odd", dict.fromkeys(odd, jpeg()) | {"in/empty.jpg": b""})
    line = ["sign", "s3://odd/in/", "--out", "deep/out", "--key", robust.private, "--json"]
    errors = {row["path"][len("s3://odd/") :]: row["error"] for row in command(*line).records}
    assert all("would lead out of deep/out" in errors[key] for key in odd[:2])
    assert [errors[key] is None for key in odd[2:]].count(True) == 1  # a file, or a folder
    assert errors["in/empty.jpg"].endswith("is empty")
    assert all(name.startswith("deep/out/") for name in files_in(tmp_path))


@pytest.mark.parametrize(
    "spelling",
    ["s3://own/in/", "s3a://own/in/a.jpg", "S3://own//in/./", "s3://own/x/../in/a.jpg"],
)
def test_no_spelling_of_an_input_is_an_output(s3, spelling):
    s3.fill("own", {"in/a.jpg": jpeg()})
    assert "is an input" in planned(["s3://own/in/a.jpg"], spelling)[0].error


def test_nor_is_its_web_address_or_a_chain_of_urls(s3, job):
    s3.fill("web", {"a.jpg": jpeg()})
    row = job(Task(f"{s3.url}/web/a.jpg", "s3://web/a.jpg"))
    assert "may be its input by another URL" in row.error
    assert s3.objects("web")["a.jpg"].value == jpeg()
    with pytest.raises(ReadmeError, match="is a chain of URLs"):
        planned(["s3://web/a.jpg"], "simplecache::s3://web/a.jpg")
    with pytest.raises(ReadmeError, match="is the input folder"):
        planned(["s3://web"], "s3a://web/")


def test_a_denial_is_named_and_not_retried(s3, job):
    s3.fill("locked", {"a.jpg": jpeg()})
    s3.refuse = lambda method, path: 403 if method == "PUT" else None
    row = job(Task("s3://locked/a.jpg", "s3://locked/b.jpg"))
    assert row.error.startswith("cannot write s3://locked/b.jpg: access is denied")
    assert s3.requests.count(("PUT", "/locked/b.jpg")) == 1
    s3.refuse = lambda method, path: 403
    for url in ("s3://locked/a.jpg", f"{s3.url}/locked/a.jpg"):
        assert "cannot be read: access is denied" in job(Task(url, "s3://locked/b.jpg")).error
    with pytest.raises(ReadmeError, match="access is denied"):
        planned(["s3://locked/"], None)
    with pytest.raises(ReadmeError, match="cannot open nonesuch://a"):
        planned(["nonesuch://a/"], None)


def test_a_failure_that_the_client_gives_up_on_is_retried(s3):
    s3.fill("busy", {"a.jpg": b"picture"})
    tries = count()
    s3.refuse = lambda method, path: 503 if next(tries) < 2 else None
    assert locations.read_picture(f"{s3.url}/busy/a.jpg")[0] == b"picture"
    s3.requests.clear()
    assert not locations.exists(f"{s3.url}/busy/gone.jpg") and len(s3.requests) <= 2


def test_an_output_that_appears_meanwhile_is_not_replaced(s3, robust):
    s3.fill("race", {"a.jpg": jpeg(), "b.jpg": b"a colleague's"})
    job = SignJob(str(robust.private), SignOptions(threads=1))
    assert "by another run" in job(Task("s3://race/a.jpg", "s3://race/b.jpg", new=True)).error
    assert s3.objects("race")["b.jpg"].value == b"a colleague's"


def test_a_large_upload_appears_whole_or_not_at_all(s3, random):
    s3.fill("large", {})
    data = random.bytes(17 << 20)  # two parts
    parts = count()
    s3.refuse = lambda method, path: 403 if method == "PUT" and next(parts) == 1 else None
    with pytest.raises(ReadmeError, match="denied"):
        locations.write("s3://large/a.tar", data, replace=False)
    assert not s3.objects("large")
    locations.write("s3://large/a.tar", data, replace=False)
    with locations.opened("s3://large/a.tar") as file:
        assert file.read() == data


def test_a_store_without_labels_keeps_each_receipt_as_a_file(robust):
    locations.write("memory://photos/a.jpg", jpeg(), replace=True)
    job = SignJob(str(robust.private), SignOptions(threads=1))
    (task,) = planned(["memory://photos"], "memory://signed")
    first = job(task)
    again = job(*planned(["memory://photos"], "memory://signed"))
    assert (first.status, again.status, again.mark_id) == ("signed", "skipped", first.mark_id)
    assert robust.verify(locations.read_picture("memory://signed/a.jpg")[0])
