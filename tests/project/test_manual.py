"""The manual agrees with the command, its links work, and the scripts that it names run."""

import re
import subprocess
import sys
from dataclasses import fields

import pytest
from conftest import ROOT
from pictures import photo

from readme_jax.batch.rows import SignRow, VerifyRow

PAGES = [ROOT / "README.md", ROOT / "weights/README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run(line, folder):
    done = subprocess.run(line, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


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
