"""The manual's examples run, from a built wheel, outside the checkout and without PyTorch."""

import os
import re
import shlex
import subprocess
import sys
from dataclasses import fields

import pytest
from conftest import ROOT
from pictures import photo

from readme_jax.batch.rows import SignRow, VerifyRow

PAGES = [ROOT / "README.md", ROOT / "weights/README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """An environment in which the package comes from its wheel, and PyTorch cannot be imported."""
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target"]
    subprocess.run(
        [*install, folder / "site", *folder.glob("*.whl")], check=True, capture_output=True
    )
    (folder / "site/torch.py").write_text("raise ImportError('not installed')")
    path = f"{folder / 'site/bin'}{os.pathsep}{os.environ['PATH']}"
    return os.environ | {"PYTHONPATH": str(folder / "site"), "PATH": path}


def run(line, folder, environment=None):
    done = subprocess.run(line, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_examples_run_from_the_wheel(installed, tmp_path):
    where = "import readme_jax.networks.weights as w; print(w.SHIPPED)"
    assert run([sys.executable, "-c", where], tmp_path, installed).startswith(
        installed["PYTHONPATH"]
    )
    photo().save(tmp_path / "photo.jpg", quality=92)
    (tmp_path / "photos").mkdir()
    photo("rocket").save(tmp_path / "photos/rocket.jpg")
    lines = "".join(blocks(ROOT / "README.md", "sh")).splitlines()
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith("readme-jax")]
    verified = [run(line, tmp_path, installed) for line in commands][2]
    assert verified.startswith("verified  signed.jpg\n  Signed by Example Studio (key ")
    pages = ("README.md", "docs/library.md", "docs/jax.md", "docs/records.md")
    examples = [code for page in pages for code in blocks(ROOT / page, "python")]
    assert len(examples) >= len(pages)
    for code in examples:
        run([sys.executable, "-c", code], tmp_path, installed)


def test_the_commands_page_names_every_option(command):
    helps = "".join(command(name, "--help").stdout for name in ("keygen", "sign", "verify"))
    offered, named = (
        set(re.findall(r"--[a-z][a-z-]+", t))
        for t in (helps, PAGES[0].with_name("docs").joinpath("command.md").read_text())
    )
    assert offered - {"--help"} == named


@pytest.mark.parametrize(("name", "row"), [("sign", SignRow), ("verify", VerifyRow)])
def test_the_commands_page_names_every_field(name, row):
    table = (ROOT / "docs/command.md").read_text().split(f"\n| `{name}` | |\n")[1].split("\n\n")[0]
    named = re.findall(r"`(\w+)`", "".join(line.split("|")[1] for line in table.splitlines()))
    assert set(named) == {field.name for field in fields(row) if field.repr}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_demo(tmp_path):
    lines = run([sys.executable, ROOT / "examples/demo.py"], tmp_path).splitlines()
    verdicts = [line.split()[0] for line in lines if re.match(r"[a-z_]+  demo-output", line)]
    assert verdicts == ["signed", "verified", "altered", "signed", "verified"]
    assert (tmp_path / "demo-output/demo.jpg").exists()


def test_the_papers_tables_in_quick_mode(tmp_path):
    photo().save(tmp_path / "photo.jpg")
    output = run([sys.executable, ROOT / "benchmarks/paper.py", ".", "--quick"], tmp_path)
    assert all(f"## Table {number}:" in output for number in range(1, 6))
    assert float(re.search(r"largest difference.*?(0\.\d+)", output, re.DOTALL)[1]) < 0.01
    assert (tmp_path / "results/paper-parts.png").exists()
