"""Receipts for shards and URLs as version 0.3 wrote them. Never make these files anew."""

import shutil
from dataclasses import replace
from unittest.mock import patch

import pytest
from conftest import ROOT
from folders import files_in, jpeg, rows_of, statuses, tar

from readme_jax import load_private_key
from readme_jax.batch import locations
from readme_jax.batch.jobs import SignJob
from readme_jax.batch.receipts import Receipt, Receipts
from readme_jax.batch.shard_work import ShardWork
from readme_jax.batch.tasks import Task
from readme_jax.hashing import sha256
from readme_jax.keys.files import private_pem
from readme_jax.options import SignOptions

VECTORS = ROOT / "tests/vectors"
PASSPHRASE = "open sesame"


def test_a_shards_receipt_still_skips_it(command, tmp_path):
    shutil.copytree(VECTORS / "shards", tmp_path, dirs_exist_ok=True)
    line = ["sign", "in/a.tar", "in/a.parquet", "--out", "out", "--key", VECTORS / "locked.key"]
    done = command(*line, "--json", env={"README_JAX_PASSPHRASE": PASSPHRASE})
    assert statuses(done) == ["skipped", "error"] * 2
    assert done.records[3]["error"] == "in/a.parquet [1] is null; it was copied unchanged"


@pytest.mark.parametrize("in_bucket", [False, True])
def test_an_earlier_versions_shard_is_looked_through_once(robust, s3, tmp_path, in_bucket):
    s3.fill("earlier", {})
    root = "s3://earlier" if in_bucket else tmp_path
    task = Task(f"{root}/a.tar", f"{root}/out/a.tar")
    source, output = tar({"0.jpg": jpeg(), "1.ppm": b"P6"}), tar({"0.jpg": b"1", "1.ppm": b"P6"})
    job = SignJob(str(robust.private), SignOptions(threads=1))
    locations.write(task.path, source, replace=False)
    locations.write(task.output, output, replace=False)
    # Version 0.3 had a receipt for the JPEG alone, and said nothing of the PPM.
    Receipts(task.output).write_for_shard(
        job.settings.origin(sha256(source), None), sha256(output), lambda: [Receipt(member="0.jpg")]
    )
    first = rows_of(job, task)
    assert [row.status for row in first] == ["skipped", "error"]
    assert "was signed by an earlier version" in first[1].error and "1.ppm" in first[1].error
    with patch.object(ShardWork, "left_undone", side_effect=AssertionError):
        assert rows_of(job, task) == first
    assert [row.status for row in rows_of(replace(job, excluded=("*.ppm",)), task)] == ["skipped"]
    assert [row.status for row in rows_of(replace(job, force=True), task)] == ["signed", "error"]


@pytest.mark.parametrize("store", ["s3", "memory"])
def test_a_receipt_at_a_url_still_skips_its_picture(s3, store):
    s3.fill("frozen", {})
    folder = VECTORS / "urls"
    label = (folder / "label.txt").read_text().strip() if store == "s3" else None
    for name in files_in(folder):
        if store == "memory" or name.endswith(".jpg"):
            locations.write(
                f"{store}://frozen/{name}",
                (folder / name).read_bytes(),
                True,
                {"readme-jax": label},
            )
    job = SignJob(
        private_pem(load_private_key(VECTORS / "locked.key", passphrase=PASSPHRASE)), SignOptions()
    )
    row = job(Task(f"{store}://frozen/in/a.jpg", f"{store}://frozen/out/a.jpg"))
    assert row.status == "skipped" and row.mark_id in (folder / "label.txt").read_text()
