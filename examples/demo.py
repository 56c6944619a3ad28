"""Signs a photo with both schemes, mistreats it, verifies it and traces it, through the command.

python examples/demo.py [PHOTO]
"""

import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont
from skimage import data

COMMAND = Path(sysconfig.get_path("scripts"), "readme-jax")
FOLDER = Path("demo-output")
PANEL_HEIGHT = 400
CAPTION_HEIGHT = 48
GAP = 12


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


def trace(photo: Path) -> list[tuple[str, Path]]:
    print("\n# Tracing: sign a copy for each of two customers, and keep the records")
    private, public = keys("robust")
    store, collage, drawn = (FOLDER / name for name in ("store", "collage.jpg", "trace-map.png"))
    for name in ("A", "B"):
        output = FOLDER / f"customer-{name}.png"
        record = ("--records", store, "--id", f"customer {name}")
        run("sign", photo, "--key", private, "--out", output, *record, "--force")
    run("records", "index", store)

    print("\n# Cut a fifth out of B's copy, turn it, and paste it on another photo")
    page = Image.fromarray(data.chelsea()).resize((1280, 852), Image.Resampling.LANCZOS)
    page.save(FOLDER / "unsigned.jpg", quality=80)
    image = Image.open(FOLDER / "customer-B.png").convert("RGBA")
    width, height = image.size
    piece = image.crop((int(0.3 * width), int(0.45 * height), int(0.7 * width), int(0.95 * height)))
    piece.thumbnail((640, 640), Image.Resampling.LANCZOS)
    piece = piece.rotate(12, Image.Resampling.BICUBIC, expand=True)
    page.paste(piece, (page.width - piece.width - 30, 40), piece)
    page.save(collage, quality=80)
    drawn.unlink(missing_ok=True)
    run("verify", collage, "--key", public, "--records", store, "--map", drawn, expect=1)
    panels = [("a fifth of one customer's copy, in a collage", collage)]
    if drawn.exists():  # a piece of the user's own photo may be too plain to trace
        panels.append(("traced: the signed part, and where it lies in the signed picture", drawn))
    return panels


def paper(photo: Path) -> None:
    print("\n# The paper's scheme: sign at 1024×1024, then compress to JPEG 50")
    private, public = keys("paper")
    signed, compressed = FOLDER / "paper.png", FOLDER / "paper-50.jpg"
    run("sign", photo, "--key", private, "--out", signed, "--force")
    image = Image.open(signed)
    image.convert("RGB").save(compressed, quality=50, icc_profile=image.info.get("icc_profile"))
    run("verify", compressed, "--key", public)


def in_a_row(panels: list[tuple[str, Path]]) -> Image.Image:
    """Draws the pictures side by side at one height, each above its caption."""
    images = [Image.open(path).convert("RGB") for _, path in panels]
    widths = [round(PANEL_HEIGHT * image.width / image.height) for image in images]
    size = sum(widths) + GAP * (len(panels) + 1), GAP + PANEL_HEIGHT + CAPTION_HEIGHT
    row, left = Image.new("RGB", size, "white"), GAP
    for (caption, _), image, width in zip(panels, images, widths, strict=True):
        row.paste(image.resize((width, PANEL_HEIGHT), Image.Resampling.LANCZOS), (left, GAP))
        font = ImageFont.load_default(CAPTION_HEIGHT // 2)
        ImageDraw.Draw(row).text((left, PANEL_HEIGHT + 2 * GAP), caption, "black", font)
        left += width + GAP
    return row


def stacked(rows: list[Image.Image]) -> Image.Image:
    size = max(row.width for row in rows), sum(row.height for row in rows)
    sheet, top = Image.new("RGB", size, "white"), 0
    for row in rows:
        sheet.paste(row, (0, top))
        top += row.height
    return sheet


def main() -> None:
    FOLDER.mkdir(exist_ok=True)
    photo = Path(sys.argv[1]).expanduser() if len(sys.argv) > 1 else FOLDER / "original.png"
    if len(sys.argv) == 1:
        # Enlarged, so that it is marked as a camera's photo would be.
        Image.fromarray(data.rocket()).resize((1920, 1281), Image.Resampling.LANCZOS).save(photo)
    rows = [in_a_row(robust(photo)), in_a_row(trace(photo))]
    stacked(rows).save(FOLDER / "demo.jpg", quality=90)
    paper(photo)
    print(f"\nOpen {FOLDER / 'demo.jpg'} to see the pictures side by side.")


if __name__ == "__main__":
    main()
