import io
import os
import queue
import signal
import subprocess
import sys
import threading
from dataclasses import replace

import pytest
from conftest import ROOT
from folders import jpeg, start, wait_for_outputs

from readme_jax import KeyFailure
from readme_jax.batch.executor import FailureStreak
from readme_jax.batch.rows import SignRow
from readme_jax.cli import terminal
from readme_jax.cli.report import Report
from readme_jax.errors import StorageFailure

ROW = SignRow(path="a.jpg", output=None, status="signed", scheme="robust", key_id="0", device="cpu")


@pytest.mark.parametrize("dead", ["key", "store"])
def test_a_dead_key_or_store_stops_the_batch_with_its_cause_once(command, robust, tmp_path, dead):
    (tmp_path / "in").mkdir()
    for number in range(60):
        (tmp_path / f"in/{number}.jpg").write_bytes(jpeg())
    (tmp_path / "file").touch()
    arguments, cause = {
        "key": (["--key", robust.public, "--key-command", "false", "--out", "out"], "key command"),
        "store": (["--key", robust.private, "--out", "file/out/"], "cannot write"),
    }[dead]
    done = command("sign", "in", "--json", "--jobs", 1, *arguments)
    assert done.returncode == 2 and 10 <= len(done.records) < 30
    first, stopped, summary = (e for e in done.stderr.splitlines() if "progress:" not in e)
    assert cause in first and "stopped because" in stopped
    assert f"error: {len(done.records)};" in summary


def test_failures_that_do_not_stop_a_batch_are_all_printed(capsys):
    report = Report(sys.stdout, as_json=True)
    for name in "abc":
        report.add(replace(ROW, status="error", error=f"cannot write {name}", fault=StorageFailure))
        report.add(ROW)
    report.finish()
    assert capsys.readouterr().err.count("cannot write") == 3 and report.status == 2


def test_only_an_unbroken_run_of_failures_ends_a_batch():
    def ends(*rows):
        streak = FailureStreak()
        return any(streak.add(row) or streak.ends_the_batch for row in rows)

    damaged, skipped = replace(ROW, status="error"), replace(ROW, status="skipped")
    key, storage = replace(damaged, fault=KeyFailure), replace(damaged, fault=StorageFailure)
    assert not ends(*[damaged] * 99) and not ends(*[key, ROW] * 99)
    assert not ends(*[storage, skipped] * 99) and ends(*[key, skipped] * 10)
    assert ends(*[replace(storage, path="a.tar")] * 3)


@pytest.mark.parametrize(("how", "name"), [(signal.SIGINT, "Ctrl-C"), (signal.SIGTERM, "SIGTERM")])
def test_a_signal_ends_a_run_that_waits_for_a_stalled_store(robust, s3, tmp_path, how, name):
    s3.fill("stalled", {f"in/{number}.jpg": jpeg() for number in range(3)})
    stalled, released = threading.Event(), threading.Event()

    def stall(method, path):
        if path.endswith("0.jpg"):
            stalled.set()
            released.wait(240)

    s3.refuse = stall
    with start(tmp_path, "--key", robust.private, "--jobs", 1, source="s3://stalled/in") as process:
        try:
            assert stalled.wait(120)
            wait_for_outputs(tmp_path, process, 2)
            process.send_signal(how)
            output, errors = process.communicate(timeout=120)
        finally:
            released.set()
    assert process.returncode == 128 + how and output.count('"signed"') == 2
    assert f"stopped by {name}" in errors and "signed: 2;" in errors and "Traceback" not in errors


@pytest.mark.parametrize("module", ["click", "cv2"])
def test_ctrl_c_while_the_command_starts_prints_nothing(robust, tmp_path, module):
    (tmp_path / f"{module}.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from readme_jax.cli.app import run; raise SystemExit(run())"
    )
    line = [sys.executable, "-c", code, "verify", "a.jpg", "--key", robust.public]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    done = subprocess.run(line, cwd=tmp_path, env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (130, b"")


def test_a_log_file_gets_a_line_of_progress(monkeypatch):
    lines = queue.SimpleQueue()
    monkeypatch.setattr(terminal, "FIRST_LINE_SECONDS", 0.01)
    monkeypatch.setattr(terminal, "complain", lines.put)
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    with terminal.progress(lambda: 2000) as advance:
        advance()
        while (line := lines.get(timeout=120)).startswith("progress: 0"):
            pass
    assert line.startswith("progress: 1 of 2,000 in ")
