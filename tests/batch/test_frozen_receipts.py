"""Receipts for shards and URLs as version 0.3 wrote them. Never make these files anew."""

import shutil

import pytest
from conftest import ROOT
from folders import files_in, statuses

from readme_jax import load_private_key
from readme_jax.batch import locations
from readme_jax.batch.jobs import SignJob
from readme_jax.batch.tasks import Task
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
