"""AI labels in a batch: from flags and lists, and for outputs that version 0.3 left without."""

from dataclasses import replace

import pytest
from folders import jpeg, rows_of, tar

from readme_jax.batch.jobs import NO_LABEL, SignJob
from readme_jax.batch.receipts import Receipt, Receipts
from readme_jax.batch.tasks import Task
from readme_jax.hashing import sha256
from readme_jax.options import SignOptions


def test_a_list_names_each_generator_and_one_with_no_ai_source_gets_a_warning(
    command, robust, tmp_path
):
    for name in "abc":
        (tmp_path / f"{name}.jpg").write_bytes(jpeg())
    rows = "a.jpg,AI-edited,Inpainter,3\nb.jpg,generated,,\nc.jpg,,camera,\n"
    (tmp_path / "list.csv").write_text("path,source,generator,generator_version\n" + rows)
    sign = ("sign", "--key", robust.private, "--jobs", 1, "--c2pa")
    done = command(*sign, "--list", "list.csv", "--out", "out/")
    assert done.returncode == 0 and "the list's generator is left out" in done.stderr
    flags = ("--source", "generated", "--generator", "Dreamer", "--generator-version", "2")
    assert command(*sign, "a.jpg", "--out", "out/d.jpg", *flags).returncode == 0
    results = [robust.verify(tmp_path / "out" / f"{name}.jpg") for name in "abcd"]
    assert [(r.source, r.record.generator, r.record.generator_version) for r in results] == [
        ("ai-edited", "Inpainter", "3"),
        ("generated", None, None),
        (None, None, None),
        ("generated", "Dreamer", "2"),
    ]


@pytest.mark.parametrize("name", ["a.jpg", "a.tar"])
def test_an_earlier_versions_output_is_skipped_with_a_notice_until_forced(robust, tmp_path, name):
    source, output = tmp_path / name, tmp_path / f"signed-{name}"
    task = Task(str(source), str(output))
    job = SignJob(str(robust.private), SignOptions(source="generated", threads=1))
    data = tar({"0.jpg": jpeg()}) if task.is_shard else jpeg()
    source.write_bytes(data)
    origin, receipts = job.settings.origin(sha256(data), None), Receipts(str(output))
    if task.is_shard:
        output.write_bytes(earlier := tar({"0.jpg": b"signed"}))
        receipts.write_for_shard(origin, sha256(earlier), lambda: [Receipt(member="0.jpg")])
    else:
        receipts.write_with(b"signed", "signed", Receipt(origin), replace=False)
    forced = replace(job, force=True)
    assert [(row.status, row.notices) for row in rows_of(job, task)] == [("skipped", (NO_LABEL,))]
    assert [row.status for row in rows_of(forced, task)] == ["signed"]
    assert b"trainedAlgorithmicMedia" in output.read_bytes()
    assert [(row.status, row.notices) for row in rows_of(forced, task)] == [("skipped", ())]
