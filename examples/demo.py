"""Signs a photo with both schemes, mistreats it, and verifies it, all through the command.

python examples/demo.py [PHOTO]
"""

import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont

COMMAND = Path(sysconfig.get_path("scripts"), "readme-jax")
FOLDER = Path("demo-output")
PANEL_HEIGHT = 400


def run(*arguments: object, expect: int = 0) -> None:
    words = list(map(str, arguments))
    print(f"$ readme-jax {shlex.join(words)}", flush=True)
    status = subprocess.run([COMMAND, *words]).returncode
    if status != expect:
        raise SystemExit(status or 1)


def keys(scheme: str) -> tuple[Path, Path]:
    if not (FOLDER / f"{scheme}.key").exists():
        run("keygen", FOLDER / scheme, "--scheme", scheme)
    return FOLDER / f"{scheme}.key", FOLDER / f"{scheme}.pub"


def robust(photo: Path) -> list[tuple[str, Path]]:
    print("\n# The robust scheme: sign at the photo's own size")
    private, public = keys("robust")
    signed, posted, edited = (FOLDER / name for name in ("signed.png", "posted.jpg", "edited.jpg"))
    run("sign", photo, "--key", private, "--out", signed, "--force")

    print("\n# Shrink it, compress it to JPEG 80 and drop its metadata")
    image: Image.Image = Image.open(signed)
    image.thumbnail((min(1280, max(image.size) * 0.85),) * 2, Image.Resampling.LANCZOS)
    profile = image.info.get("icc_profile") if image.mode.startswith("RGB") else None
    image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    image = image.convert("RGB")
    image.save(posted, quality=80, icc_profile=profile)
    run("verify", posted, "--key", public)

    print("\n# Copy one part of it over another")
    width, height = image.size
    piece = image.crop(
        (int(0.42 * width), int(0.25 * height), int(0.56 * width), int(0.5 * height))
    )
    image.paste(piece, (int(0.68 * width), int(0.3 * height)))
    image.save(edited, quality=80, icc_profile=profile)
    run("verify", edited, "--key", public, "--map", FOLDER / "map.png", "--force", expect=1)
    return [
        ("signed", signed),
        ("shrunk, JPEG 80: verified", posted),
        ("edited: altered, with its map", FOLDER / "map.png"),
    ]


def paper(photo: Path) -> None:
    print("\n# The paper's scheme: sign at 1024×1024, then compress to JPEG 50")
    private, public = keys("paper")
    signed, compressed = FOLDER / "paper.png", FOLDER / "paper-50.jpg"
    run("sign", photo, "--key", private, "--out", signed, "--force")
    image = Image.open(signed)
    image.convert("RGB").save(compressed, quality=50, icc_profile=image.info.get("icc_profile"))
    run("verify", compressed, "--key", public)


def side_by_side(panels: list[tuple[str, Path]]) -> Image.Image:
    images = [Image.open(path).convert("RGB") for _, path in panels]
    width = round(PANEL_HEIGHT * images[0].width / images[0].height)
    sheet = Image.new("RGB", (len(panels) * (width + 12) + 12, PANEL_HEIGHT + 60), "white")
    for index, ((caption, _), image) in enumerate(zip(panels, images, strict=True)):
        left = 12 + index * (width + 12)
        sheet.paste(image.resize((width, PANEL_HEIGHT), Image.Resampling.LANCZOS), (left, 12))
        font = ImageFont.load_default(24)
        ImageDraw.Draw(sheet).text((left, PANEL_HEIGHT + 22), caption, "black", font)
    return sheet


def main() -> None:
    FOLDER.mkdir(exist_ok=True)
    photo = Path(sys.argv[1]).expanduser() if len(sys.argv) > 1 else FOLDER / "original.png"
    if len(sys.argv) == 1:
        from skimage import data

        # Enlarged, so that it is marked as a camera's photo would be.
        Image.fromarray(data.rocket()).resize((1920, 1281), Image.Resampling.LANCZOS).save(photo)
    side_by_side(robust(photo)).save(FOLDER / "demo.jpg", quality=90)
    paper(photo)
    print(f"\nOpen {FOLDER / 'demo.jpg'} to see the pictures side by side.")


if __name__ == "__main__":
    main()
