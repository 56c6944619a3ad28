import subprocess
import sys

import pytest
from conftest import ROOT
from pictures import photo, stored

from readme_jax.bench import Bench, built_in_picture
from readme_jax.timing import REST, measuring, stage


def test_bench_times_files_as_they_are_and_leaves_nothing(command, tmp_path):
    photo("rocket").save(tmp_path / "a.jpg")
    photo("rocket", (200, 150)).save(tmp_path / "tiny.jpg")
    done = command("bench", "a.jpg", "tiny.jpg", "--jobs", 2, "--json")
    (report,) = done.records
    (row,) = report["pictures"]
    assert (row["path"], row["width"], row["height"]) == ("a.jpg", 640, 427)
    assert row.keys() == {"path", "width", "height", "sign_ms", "verify_ms", "floor_ms"}
    assert sum(report["sign"]["stages"].values()) == pytest.approx(1, abs=0.01)
    assert {"make the mark", "check the output"} <= report["sign"]["stages"].keys()
    assert report["signed_per_second"] > 0 and report["devices_agree"] is None
    assert done.returncode == 2 and "tiny.jpg is 200×150" in done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.jpg", "tiny.jpg"]


def test_the_paper_scheme_has_a_stage_for_its_mark(paper):
    with measuring() as timing:
        paper.signer.sign(photo("coffee"))
    assert timing.stages["make the mark"] > 0


def test_bench_names_a_missing_file(command):
    done = command("bench", "absent.jpg")
    assert done.returncode == 2 and "absent.jpg" in done.stderr and not done.stdout


def test_the_check_between_devices_can_pass_and_fail():
    bench = Bench(device="cpu")
    assert bench.agrees_with("cpu", built_in_picture())
    bench.verifier = Bench(device="cpu").verifier  # which reads marks, but by another key
    assert not bench.agrees_with("cpu", stored(photo("rocket")))


def test_a_stage_inside_another_counts_towards_the_outer_one():
    with measuring() as timing, stage("outer"), stage("inner"):
        pass
    assert list(timing.stages) == ["outer", REST]
    assert sum(timing.stages.values()) == pytest.approx(timing.total)


def test_the_benchmarks_have_one_entry_point():
    def run(*arguments):
        line = [sys.executable, "-m", "benchmarks", *arguments]
        return subprocess.run(line, cwd=ROOT, capture_output=True, text=True)

    unknown = run("photos")
    assert unknown.returncode == 2 and "latency" in unknown.stderr
    assert "--peers" in run("latency", "--help").stdout
