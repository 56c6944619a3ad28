"""What pip installs on each platform, and whether the pins and the manual agree with it."""

import json
import re
import shutil
import subprocess
import tomllib
from importlib.metadata import distribution
from pathlib import Path

import pytest
from conftest import ROOT
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import readme_jax

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]


def required(lines, system="linux", machine="x86_64", python="3.11"):
    """Returns the requirements whose markers hold on the given platform, by name."""
    platform = {"sys_platform": system, "platform_machine": machine, "python_version": python}
    return {
        canonicalize_name(requirement.name): requirement
        for requirement in map(Requirement, lines)
        if requirement.marker is None or requirement.marker.evaluate(platform)
    }


@pytest.mark.parametrize("extra", [[], EXTRAS["cuda"]], ids=["plain", "cuda"])
@pytest.mark.parametrize(
    ("system", "machine", "runtime"),
    [
        ("linux", "x86_64", "onnxruntime-gpu"),
        ("win32", "AMD64", "onnxruntime-gpu"),
        ("linux", "aarch64", "onnxruntime"),
        ("darwin", "arm64", "onnxruntime"),
        ("darwin", "x86_64", "onnxruntime"),
        ("win32", "ARM64", "onnxruntime"),
    ],
)
def test_each_platform_gets_one_build_of_onnxruntime(system, machine, runtime, extra):
    names = required(PROJECT["dependencies"] + extra, system, machine)
    assert [name for name in names if name.startswith("onnxruntime")] == [runtime]


def test_the_constraints_pin_every_dependency_by_name_and_version_alone():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    lines = [line for line in lines if not line.startswith("#")]
    assert [line for line in lines if not re.fullmatch(r"[\w.-]+==[\w.]+", line)] == []
    pins = {canonicalize_name(name): version for name, version in (x.split("==") for x in lines)}
    wanted = PROJECT["dependencies"] + [line for extra in EXTRAS.values() for line in extra]
    unpinned = [
        name
        for name, requirement in required(wanted).items()
        if name not in pins or pins[name] not in requirement.specifier
    ]
    assert unpinned == [], "run `make constraints`"


def test_the_manuals_table_names_every_supported_python():
    supported = re.findall(r"Python :: (3\.\d+)", " ".join(PROJECT["classifiers"]))
    assert PROJECT["requires-python"] == f">={supported[0]}"
    assert f"| {supported[0]} to {supported[-1]} |" in (ROOT / "docs/install.md").read_text()


def test_an_installed_wheel_is_what_is_tested():
    """Fails if the checkout hides the wheel that `.ci/newest` has installed."""
    installed = distribution("readme-jax")
    if "archive_info" not in json.loads(installed.read_text("direct_url.json") or "{}"):
        pytest.skip("the package was not installed from a wheel")
    assert Path(readme_jax.__file__) == installed.locate_file("readme_jax/__init__.py")


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
def test_the_newest_run_refuses_an_old_python(tmp_path):
    old_python = tmp_path / "python"
    old_python.write_text("#!/bin/sh\necho 3.11\n")
    old_python.chmod(0o700)
    settings = [f"NEWEST_PYTHON={old_python}", f"NEWEST_VENV={tmp_path / 'venv'}"]
    done = subprocess.run(["env", *settings, ROOT / ".ci/newest"], capture_output=True, text=True)
    assert done.returncode == 1 and "needs Python 3.13 or newer" in done.stderr
