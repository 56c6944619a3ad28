"""Every command and example in the README runs as written, on a real photo."""

import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

import httpx
import pytest
from conftest import ROOT
from pictures import photo

README = ROOT / "README.md"
OTHER_PAGES_WITH_EXAMPLES = [
    ROOT / "docs" / name for name in ("library.md", "jax.md", "records.md")
]
INSTALL_COMMANDS = ("python3 -m venv ", "pip install ")
SERVER_TIMEOUT_SECONDS = 600  # `make serve` installs packages and signs a photo before it listens


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def inline_commands(program):
    """Returns the commands that the README gives within a sentence, such as `make demo`."""
    return re.findall(rf"`({program} [^`]+)`", README.read_text())


def run(line, folder, environment):
    done = subprocess.run(line, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def shell(script):
    return ["bash", "-e", "-o", "pipefail", "-c", script]


def add_photos(folder):
    """Adds the files that the README names: a camera-size photo if there is one, or a small one."""
    large = sorted(ROOT.parent.glob("shared/photos/eval/large/*.jpg"))
    if large:
        shutil.copyfile(large[0], folder / "photo.jpg")
    else:
        photo().save(folder / "photo.jpg", quality=92)
    (folder / "photos").mkdir()
    photo("rocket").save(folder / "photos/rocket.jpg")


def without_variable_parts(output):
    """Masks what differs at each run: IDs in hex, dates and times."""
    return re.sub(r"\b[0-9a-f]{8,}\b|\d{4}-\d\d-\d\d|\d\d:\d\d", "*", output)


def check_shell_blocks(script, folder, environment):
    """Runs the script, and checks that it prints each output that the README shows."""
    printed = without_variable_parts(run(shell(script), folder, environment))
    shown = blocks(README, "text")
    assert shown
    for output in shown:
        assert without_variable_parts(output) in printed


def check_python_blocks(page, python, folder, environment):
    examples = blocks(page, "python")
    assert examples
    for code in examples:
        run([python, "-c", code], folder, environment)


def check_server(command, folder, environment):
    """Starts a command that serves the page, has it verify `signed.jpg`, and returns the result."""
    with subprocess.Popen(
        shell(command),
        cwd=folder,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as server:

        def stop():
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGTERM)

        watchdog = threading.Timer(SERVER_TIMEOUT_SECONDS, stop)
        watchdog.start()
        try:
            address = address_printed_by(server)
            with httpx.Client(base_url=address, timeout=120, trust_env=False) as http:
                assert "<html" in http.get("").text
                return http.post("verify", content=(folder / "signed.jpg").read_bytes()).json()
        finally:
            watchdog.cancel()
            stop()


def address_printed_by(server):
    printed = ""
    for line in server.stdout:
        if listening := re.search(r"listening at (\S+)", line):
            return listening[1]
        printed += line
    raise AssertionError(f"the server ended before it listened:\n{printed}")


@pytest.fixture
def wheel_environment(tmp_path_factory):
    """An environment in which the package comes from its wheel, and PyTorch cannot be imported."""
    folder = tmp_path_factory.mktemp("wheel")
    site = folder / "site"
    run([sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT], folder, None)
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site]
    run([*install, *folder.glob("*.whl")], folder, None)
    (site / "torch.py").write_text("raise ImportError('not installed')")
    path = f"{site / 'bin'}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PYTHONPATH": str(site), "PATH": path}
    where = "import readme_jax.networks.weights as weights; print(weights.SHIPPED)"
    assert run([sys.executable, "-c", where], folder, environment).startswith(str(site))
    return environment


def test_the_examples_run_from_the_wheel(wheel_environment, tmp_path):
    add_photos(tmp_path)
    lines = "".join(blocks(README, "sh")).splitlines()
    script = "\n".join(line for line in lines if not line.startswith(INSTALL_COMMANDS))
    check_shell_blocks(script, tmp_path, wheel_environment)
    check_python_blocks(README, sys.executable, tmp_path, wheel_environment)

    (serve,) = inline_commands("readme-jax serve")
    # Another test, or the developer, may be using the default port.
    assert check_server(f"{serve} --port 0", tmp_path, wheel_environment)["verdict"] == "verified"

    photo().save(tmp_path / "photo.jpg", quality=92)  # a small photo is enough for the other pages
    for page in OTHER_PAGES_WITH_EXAMPLES:
        check_python_blocks(page, sys.executable, tmp_path, wheel_environment)


@pytest.fixture
def clone(request, tmp_path):
    """A copy of the files that git tracks, as they are now. It is deleted, since it gets large."""
    if not request.config.getoption("--fresh-clone"):
        pytest.skip("installs every dependency again; pass --fresh-clone")
    folder = tmp_path / "clone"
    for name in run(["git", "ls-files"], ROOT, None).splitlines():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    yield folder
    shutil.rmtree(folder)


def test_a_new_user_can_follow_the_readme_in_a_fresh_clone(clone):
    add_photos(clone)
    # `python3` is the Python under test, without this environment's packages or make's variables.
    inherited = ("PYTHON", "VIRTUAL_ENV", "MAKE", "VENV")
    environment = {
        name: text for name, text in os.environ.items() if not name.startswith(inherited)
    }
    environment["PATH"] = f"{Path(sys.base_prefix, 'bin')}{os.pathsep}{os.environ['PATH']}"
    environment["BROWSER"] = "true"  # a program that opens nothing
    check_shell_blocks("".join(blocks(README, "sh")), clone, environment)

    environment["PATH"] = f"{clone / '.venv/bin'}{os.pathsep}{environment['PATH']}"
    version = run(["python", "-c", "import sys; print(sys.version)"], clone, environment)
    assert version.strip() == sys.version
    check_python_blocks(README, "python", clone, environment)
    (serve,) = inline_commands("readme-jax serve")
    assert check_server(serve, clone, environment)["verdict"] == "verified"

    # `make test` is the one command that is not run here, since it runs this test suite.
    assert set(inline_commands("make")) == {"make demo", "make serve", "make test"}
    assert "altered" in run(["make", "demo"], clone, environment)
    # The demo's page trusts only the demo's own key.
    assert check_server("make serve", clone, environment)["verdict"] == "unknown_key"
