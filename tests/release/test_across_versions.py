"""The last release's verifier, installed from git, reads what this code signs."""

import json
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import across_versions
import pytest
from across_versions import CASES
from conftest import ROOT

import readme_jax

RELEASE = "b1d988e"  # 0.3.0
# The fields of a result that do not depend on which signing it was.
COMPARED = ("verdict", "basis", "scheme", "key_id", "signer", "format_version", "source", "record")


def run(*line, **options):
    done = subprocess.run(line, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """The folder in which the release is installed. It uses this environment's dependencies."""
    find = ["git", "-C", ROOT, "cat-file", "-e", RELEASE]
    if not shutil.which("git") or subprocess.run(find, capture_output=True).returncode:
        pytest.skip("needs git, and a clone with its history")
    folder = tmp_path_factory.mktemp("release")
    run("git", "-C", ROOT, "archive", "--output", folder / "source.tar", RELEASE)
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    site = folder / "site"
    run(sys.executable, "-m", "pip", "install", *offline, "--target", site, folder / "source.tar")
    return site


@pytest.fixture(scope="module")
def results(release, tmp_path_factory):
    root = tmp_path_factory.mktemp("signed")
    for scheme in ("robust", "paper"):
        readme_jax.save_key(readme_jax.generate_key(scheme), root / scheme)
    mark_ids = {
        name: across_versions.sign(case, root, root / "new" / name, **case.new_options)
        for name, case in CASES.items()
    }
    environment = os.environ | {"PYTHONPATH": str(release)}
    report = json.loads(run(sys.executable, across_versions.__file__, root, env=environment))
    assert report["package"].startswith(str(release))
    return SimpleNamespace(mark_ids=mark_ids, new=report["new"], own=report["own"])


def test_the_release_gives_our_pictures_the_verdicts_that_it_gives_its_own(results, subtests):
    """This is one test, so that parallel workers do not each sign every case."""
    for name, case in CASES.items():
        with subtests.test(name):
            new, own = results.new[name], results.own[name]
            assert (new["verdict"], new["basis"]) == (case.verdict, case.basis), new["notes"]
            assert {key: new[key] for key in COMPARED} == {key: own[key] for key in COMPARED}
            assert new["mark_id"] == results.mark_ids[name]
