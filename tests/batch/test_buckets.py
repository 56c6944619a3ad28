"""Second runs, races and narrow permissions, against an S3 server on loopback."""

from dataclasses import replace
from itertools import count

import pytest
from folders import jpeg, planned, rows_of, tar, touch
from pictures import photo, stored

from readme_jax.batch import locations
from readme_jax.batch.jobs import Outcome, SignJob, VerifyJob
from readme_jax.batch.lists import Entry
from readme_jax.batch.tasks import Task
from readme_jax.keys.lists import keyring_of
from readme_jax.options import SignOptions, VerifyOptions
from readme_jax.remote import s3 as s3_module


@pytest.fixture(scope="module")
def job(robust):
    return SignJob(str(robust.private), SignOptions(threads=1))


def outcomes(job, *tasks):
    return [row.outcome for row in rows_of(job, *tasks)]


@pytest.mark.parametrize("name", ["a.jpg", "a.tar"])
@pytest.mark.parametrize("places", ["bucket to bucket", "bucket to disk", "disk to bucket"])
def test_a_second_run_downloads_nothing_but_notices_a_change(job, s3, tmp_path, places, name):
    data = jpeg() if name == "a.jpg" else tar({"0.jpg": jpeg(), "0.bin": bytes(50_000)})
    s3.fill("again", {})
    roots = {"bucket": f"s3://again/{tmp_path.name}", "disk": tmp_path}
    source, _, target = places.split()
    task = Task(f"{roots[source]}/in/{name}", f"{roots[target]}/out/{name}")
    locations.write(task.path, data, replace=False)
    assert outcomes(job, task) == ["signed"]
    s3.moved_bytes = 0
    assert outcomes(job, task) == ["skipped"] and s3.moved_bytes < len(data) / 100
    assert outcomes(replace(job, strip=True), task) == ["error"]
    for location in (task.path, task.output):
        before, found = locations.read_if_there(location)
        locations.write(location, before + bytes(512), True, found.labels)  # with its metadata
        assert "already exists" in rows_of(job, task)[0].error
        locations.write(location, before, True, found.labels)
    assert outcomes(job, task) == ["skipped"]


def test_an_entity_tag_that_is_no_hash_is_noted_beside_the_output(job, s3, monkeypatch):
    monkeypatch.setattr(s3_module.S3Store, "predicted_version", lambda self, data: "as with KMS")
    s3.fill("kms", {"a.jpg": jpeg()})
    task = Task("s3://kms/a.jpg", "s3://kms/out/a.jpg")
    assert job(task).status == "signed"
    s3.requests.clear()
    assert job(task).status == "skipped"
    assert not [path for method, path in s3.requests if method == "GET" and path.endswith("jpg")]


def test_a_version_id_reads_that_version(robust, signed_small, s3):
    s3.keep_versions("versions")
    s3.fill("versions", {"a.png": stored(photo(size=(400, 300)), "PNG")})
    old = f"s3://versions/a.png?versionId={s3.objects('versions')['a.png'].version_id}"
    s3.fill("versions", {"a.png": stored(signed_small, "PNG")})
    job = VerifyJob(keyring_of(robust.public), VerifyOptions(threads=1, quick=True))
    tasks = planned([old, "s3://versions/a.png", "s3://versions/a.png?versionId=gone"], None)
    assert outcomes(job, *tasks) == ["no_signature", "verified", "error"]
    assert planned([old], "out/")[0].output == "out/a.png"
    assert "can be read only from S3" in job(Task("memory://b/a.png?generation=1")).error


def test_a_shard_that_is_replaced_during_its_download_is_not_spliced(s3, monkeypatch):
    monkeypatch.setattr(s3_module, "CHUNK_BYTES", 4)
    s3.fill("spliced", {"a.tar": b"old old old"})
    requests = count()
    s3.refuse = lambda *_: s3.fill("spliced", {"a.tar": b"NEW NEW NEW"} if next(requests) else {})
    with locations.opened("s3://spliced/a.tar") as file:
        assert file.read() == b"NEW NEW NEW"


@pytest.mark.parametrize("in_parts", [False, True])
def test_only_one_of_two_runs_claims_a_shard(job, s3, monkeypatch, in_parts):
    if in_parts:
        monkeypatch.setattr(s3_module, "CHUNK_BYTES", 1 << 14)
        monkeypatch.setattr("moto.s3.models.S3_UPLOAD_PART_MIN_SIZE", 1)
    s3.fill("claims", {"a.tar": tar({"0.jpg": jpeg()})})
    # Each run saw an empty output folder when it began, so neither looks for the output first.
    task = Task("s3://claims/a.tar", f"s3://claims/{in_parts}/a.tar", new=True)
    (first,), (second,) = rows_of(job, task), rows_of(job, task)
    assert (first.status, second.status, second.mark_id) == ("signed", "skipped", first.mark_id)


def test_a_role_that_may_only_get_and_put_can_sign(job, s3):
    s3.fill("narrow", {"a.jpg": jpeg(), "t-0.tar": tar({"0.jpg": jpeg()})})

    def without_listing(method, path):
        is_there = path.removeprefix("/narrow/") in s3.objects("narrow")
        return None if method == "PUT" or is_there else 403

    s3.refuse = without_listing
    for expected in ("signed", "skipped"):
        tasks = planned(["s3://narrow/a.jpg", "s3://narrow/t-{0..0}.tar"], "s3://narrow/out/")
        assert outcomes(job, *tasks) == [expected] * 2
    assert "s3:ListBucket" in job(Task("s3://narrow/gone.jpg", "s3://narrow/b.jpg")).error


def test_a_dry_run_knows_what_cannot_be_written(job, s3, tmp_path):
    gif, dry = stored(photo(size=(400, 300)), "GIF"), replace(job, dry_run=True)
    s3.fill("dry", {"a.gif": gif, "a.jpg": jpeg()})
    (tmp_path / "a.gif").write_bytes(gif)
    (tmp_path / "a.tar").write_bytes(tar({"a.gif": gif, "a.jpg": jpeg()}))
    inputs = ["s3://dry/a.gif", str(tmp_path / "a.tar")]
    assert outcomes(dry, *planned(inputs, "s3://dry/out/")) == ["error", "error", "planned"]
    assert outcomes(dry, *planned([str(tmp_path)], "s3://dry/out/")) == ["error"]
    assert outcomes(dry, *planned([str(tmp_path)], "s3://dry/out/", "PNG")) == ["planned"]
    (row,) = rows_of(dry, *planned(["s3://dry/a.jpg"], "s3://mistyped/out/"))
    assert "the bucket mistyped does not exist" in row.error


@pytest.mark.parametrize("place", ["disk", "bucket"])
@pytest.mark.parametrize("name", ["a.jpg", "a.tar"])
def test_a_pattern_leaves_out_earlier_outputs(job, s3, tmp_path, place, name):
    s3.fill("reach", {})
    root = f"s3://reach/{tmp_path.name}" if place == "bucket" else tmp_path
    data = jpeg() if name == "a.jpg" else tar({"0.jpg": jpeg()})
    locations.write(f"{root}/{name}", data, replace=False)
    for outcome in ("signed", "skipped"):
        tasks = planned([f"{root}/**/a.*"], f"{root}/out/", wrote=job.wrote)
        assert outcomes(job, *tasks) == [outcome]


def test_force_never_replaces_a_shard_that_a_pattern_matches(job, tmp_path):
    touch(tmp_path, "a.tar", "out/a.tar")
    wrote = replace(job, force=True).wrote
    first, _ = planned([f"{tmp_path}/**/*.tar"], f"{tmp_path}/out/", wrote=wrote, force=True)
    assert "is an input" in first.error


def test_a_shard_that_is_no_other_inputs_output_stays_an_input(job, tmp_path):
    touch(tmp_path, "a.tar", "out/A.tar")
    assert len(planned([f"{tmp_path}/**/*.tar"], f"{tmp_path}/out/", wrote=job.wrote)) == 2
    (task,) = planned([f"{tmp_path}/*.tar"], f"{tmp_path}/", wrote=job.wrote)
    assert "is an input" in task.error


def test_earlier_outputs_inside_the_input_are_not_downloaded(job, s3):
    s3.fill("inside", {"a.jpg": jpeg()})
    for outcome in ("signed", "skipped"):
        s3.requests.clear()
        tasks = planned(["s3://inside/"], "s3://inside/out/", wrote=job.wrote)
        assert outcomes(job, *tasks) == [outcome]
    assert not [path for method, path in s3.requests if method == "GET" and path.endswith("jpg")]


def test_no_row_holds_a_credential(job, robust):
    url = "http://127.0.0.1:1/a.jpg?name=my photo.jpg&Signature=SECRET"
    (task,) = planned([], "out/", listed=[Entry(url)])
    verifying = VerifyJob(keyring_of(robust.public), VerifyOptions())
    unwritten = replace(task, error="ftp://ada:SECRET@127.0.0.1:1/a.png is an input")
    rows = [each.failure(task, unwritten.error) for each in (job, verifying)]
    rows.append(verifying.with_map(unwritten, Outcome(rows[1], b"a map")))
    assert "SECRET" not in str([row.to_dict() for row in rows])
