"""The manual agrees with the command, its links work, and the scripts that it names run."""

import os
import re
import subprocess
import sys
from dataclasses import fields

import pytest
from conftest import COMMAND, ROOT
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
    robust, traced = ["signed", "verified", "altered"], ["signed", "signed", "partial"]
    assert verdicts == [*robust, *traced, "signed", "verified"]
    assert "  Their id: 'customer B'" in lines
    assert (tmp_path / "demo-output/demo.jpg").exists()


def test_the_tracing_pages_leak_is_traced_as_it_says(tmp_path):
    page = (ROOT / "docs/tracing.md").read_text()
    blocks = {
        language: "".join(re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL))
        for language in ("sh", "text", "python")
    }
    photo().save(tmp_path / "photo.jpg", quality=92)
    folders = (os.path.dirname(COMMAND), os.path.dirname(sys.executable), os.environ["PATH"])
    done = subprocess.run(
        ["bash", "-e", "-c", blocks["sh"]],
        cwd=tmp_path,
        env=os.environ | {"PATH": os.pathsep.join(folders)},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (1, "")  # the last command's verdict is `partial`

    def masked(text):
        """Hides what differs at each run: ids in hex, the date, the time and measured figures."""
        return re.sub(r"\b[0-9a-f]{8,}\b|\d{4}-\d\d-\d\d|\d\d:\d\d|\d+\.\d\b|\d+%", "*", text)

    assert masked(blocks["text"]) in masked(done.stdout)
    run([sys.executable, "-c", blocks["python"]], tmp_path)


def test_the_papers_tables_in_quick_mode(tmp_path):
    photo().save(tmp_path / "photo.jpg")
    output = run([sys.executable, ROOT / "benchmarks/paper.py", ".", "--quick"], tmp_path)
    assert all(f"## Table {number}:" in output for number in range(1, 6))
    assert float(re.search(r"largest difference.*?(0\.\d+)", output, re.DOTALL)[1]) < 0.01
    assert (tmp_path / "results/paper-parts.png").exists()
