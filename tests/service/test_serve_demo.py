import os
import shutil
import signal
import subprocess
import sys
from functools import partial

import httpx
from conftest import ROOT
from serving import PATIENCE, VECTORS, until


def test_make_serve_opens_the_demos_pictures_and_stops_on_ctrl_c(tmp_path):
    folder, opened, browser = (tmp_path / name for name in ("demo-output", "opened", "browser"))
    folder.mkdir()
    shutil.copy(VECTORS / "robust.pub", folder)
    shutil.copy(VECTORS / "robust-coarse.jpg", folder / "posted.jpg")
    browser.write_text('#!/bin/sh\necho "$1" > address && mv address opened\n')
    browser.chmod(0o700)
    line = [sys.executable, ROOT / "examples/serve_demo.py"]
    environment = os.environ | {"BROWSER": str(browser)}
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job ignores it
    with subprocess.Popen(line, cwd=tmp_path, env=environment, preexec_fn=listen) as demo:
        try:
            until(lambda: opened.exists() or demo.poll() is not None)
            address, _, fragment = opened.read_text().strip().partition("#")
            with httpx.Client(base_url=address, timeout=PATIENCE, trust_env=False) as http:
                names = http.get("about").json()["examples"]
                result = http.post("verify", content=http.get("examples/1").content).json()
        finally:
            demo.send_signal(signal.SIGINT)
    assert (fragment, names, demo.returncode) == ("examples", ["posted.jpg", "cropped.jpg"], 0)
    assert result["signer"] == "The Daily Example" and result["missing"]
