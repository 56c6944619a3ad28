"""Opens the demo's pictures in the page, and serves until Ctrl-C. Run `examples/demo.py` first.

python examples/serve_demo.py [PORT]
"""

import re
import subprocess
import sys
import sysconfig
import threading
import webbrowser
from pathlib import Path

from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from PIL import Image

import readme_jax

COMMAND = Path(sysconfig.get_path("scripts"), "readme-jax")
FOLDER = Path("demo-output")
PICTURES = ("posted.jpg", "edited.jpg", "cropped.jpg", "collage.jpg", "unsigned.jpg")
INDEX = FOLDER / "store/landmarks.sqlite"


def named_key() -> Path:
    """Writes a list of signers that gives the key a name, for the page to show."""
    key = readme_jax.load_public_key(FOLDER / "robust.pub")
    line = key.public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()
    (FOLDER / "allowed_signers").write_text(f'"The Daily Example" {line}\n')
    return FOLDER / "allowed_signers"


def crop() -> None:
    with Image.open(FOLDER / "posted.jpg") as image:
        part = image.crop((0, 0, round(0.85 * image.width), image.height))
        part.save(FOLDER / "cropped.jpg", quality=92, icc_profile=image.info.get("icc_profile"))


def main() -> int:
    if not (FOLDER / "posted.jpg").exists():
        raise SystemExit("the demo's pictures are not here; run `make demo` first")
    crop()
    line = [str(COMMAND), "serve", f"--key={named_key()}", f"--port={''.join(sys.argv[1:2]) or 0}"]
    line += [f"--example={FOLDER / name}" for name in PICTURES if (FOLDER / name).exists()]
    if INDEX.exists():
        line += [f"--records={INDEX.parent}", f"--index={INDEX}"]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as server:
        try:
            for logged in server.stderr or ():
                print(logged, end="", file=sys.stderr)
                if listening := re.search(r"listening at (\S+)", logged):
                    address = f"{listening[1]}#examples"
                    print(f"\nOpen {address} and press Ctrl-C here to stop.\n", flush=True)
                    # A browser in the terminal would not return until it was closed.
                    threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        except KeyboardInterrupt:
            server.terminate()
            return 0
    return server.returncode


if __name__ == "__main__":
    sys.exit(main())
