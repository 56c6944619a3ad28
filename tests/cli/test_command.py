import os
import resource
import subprocess
import sys

import numpy as np
import pytest
from pictures import photo, stored
from PIL import Image

from readme_jax import ReadmeError
from readme_jax.cli.group import with_ray_address
from readme_jax.networks.device import gpu_count


def test_the_contract(command, tmp_path):
    (tmp_path / "in/sub").mkdir(parents=True)
    photo().save(tmp_path / "in/a.jpg")
    photo("rocket").save(tmp_path / "in/sub/b.png", "JPEG")  # a JPEG named .png
    (tmp_path / "in/notes.txt").write_text("not a picture")
    assert command("keygen", "studio").returncode == 0
    done = command("sign", "in", "--key", "studio.key", "--out", "in/out", "--json")
    assert done.returncode == 0
    assert [(r["path"], r["status"], r["output"]) for r in done.records] == [
        ("in/a.jpg", "signed", "in/out/a.jpg"),
        ("in/sub/b.png", "signed", "in/out/sub/b.png"),
    ]
    assert done.records[0]["scheme"] == "robust" and done.records[0]["psnr"] > 43
    assert Image.open(tmp_path / "in/out/sub/b.png").format == "JPEG"
    done = command("verify", "in/out", "--key", "studio.pub", "--json")
    assert done.returncode == 0 and [r["verdict"] for r in done.records] == ["verified"] * 2
    assert {"path", "scheme", "key_id", "signed_at", "regions", "error"} <= done.records[0].keys()
    assert command("verify", "in", "--key", "studio.pub").returncode == 1
    done = command("verify", "in/out/a.jpg", "gone.jpg", "--key", "studio.pub", "--json")
    assert done.returncode == 2 and [r["verdict"] for r in done.records] == ["verified", "error"]


def test_a_map_is_drawn_only_for_a_trusted_signature(command, robust, signed_small, tmp_path):
    edited = signed_small.copy()
    edited.paste("gray", (100, 100, 180, 180))
    edited.save(tmp_path / "edited.png")
    photo().save(tmp_path / "plain.png")
    line = ["verify", "edited.png", "plain.png", "--key", robust.public, "--map", "maps", "--json"]
    assert [r["map"] for r in command(*line).records] == ["maps/edited.png", None]
    assert os.listdir(tmp_path / "maps") == ["edited.png"]
    drawn = np.asarray(Image.open(tmp_path / "maps/edited.png"), int)
    assert drawn[140, 140, 0] > drawn[140, 140, 1] + 40
    assert np.array_equal(drawn[300:], np.asarray(edited)[300:])
    again = command(*line)
    assert again.returncode == 2 and "--force" in again.stderr
    assert command(*line, "--force").returncode == 1
    onto = command("verify", "edited.png", "--key", robust.public, "--map", "edited.png", "--force")
    assert (
        onto.returncode == 2 and Image.open(tmp_path / "edited.png").tobytes() == edited.tobytes()
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("gone.jpg --key K --out b.png", "gone.jpg does not exist"),
        ("photoz --key K --out signed", "photoz does not exist"),
        ("a.jpg --key K --out signed", "signed needs an extension"),
        ("cut.jpg --key K --out b.png", "cut short"),
        ("pipe.jpg --key K --out b.png", "not a regular file"),
        ("a.jpg --key P --out b.png", "is a public key"),
        ("a.jpg --key K --out b.xyz", ".xyz names no format"),
        ("a.jpg --key K --out cut.jpg", "--force"),
        ("a.jpg --key K --out a.jpg --force", "is an input"),
        ("a.jpg --key K --out soft.jpg --force", "is an input"),
        ("a.jpg --key K --out hard.jpg --force", "is an input"),
        ("a.jpg --key K --out cut.jpg/b.png", "cannot write"),
        (". --key K --out . --force", "is the input folder"),
        ("a.jpg --key K --out b.png --model .", "not a model folder"),
        ("a.jpg --key K", "--out"),
        pytest.param(
            "a.jpg --key K --out b.png --device cuda",
            "no NVIDIA GPU",
            marks=pytest.mark.skipif(gpu_count(), reason="there is a GPU"),
        ),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(command, robust, tmp_path, line, cause):
    data = stored(photo(), "JPEG")
    (tmp_path / "a.jpg").write_bytes(data)
    (tmp_path / "cut.jpg").write_bytes(data[:9000])
    (tmp_path / "soft.jpg").symlink_to("a.jpg")
    (tmp_path / "hard.jpg").hardlink_to(tmp_path / "a.jpg")
    os.mkfifo(tmp_path / "pipe.jpg")
    before = sorted(os.listdir(tmp_path))
    keys = {"K": robust.private, "P": robust.public}
    done = command("sign", *(keys.get(word, word) for word in line.split()))
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert cause in done.stderr
    assert sorted(os.listdir(tmp_path)) == before and (tmp_path / "a.jpg").read_bytes() == data


def test_names_stay_text(command, robust, tmp_path):
    names = ["[red]x[blink].jpg", "a\x1b[2J\n\u202e.jpg", os.fsdecode(b"b\xff.jpg"), "写真 №1.JPG"]
    (tmp_path / "in").mkdir()
    for name in names:
        photo().save(tmp_path / "in" / name)
    narrow = {"PYTHONIOENCODING": "cp1252"}
    done = command("sign", "in", "--key", robust.private, "--out", "out", env=narrow)
    assert done.returncode == 0 and done.stdout.isascii() and done.stdout.count("\n") == 4
    assert all(text in done.stdout for text in ("[red]x[blink]", r"\x1b[2J\n\u202e", r"\u5199"))
    found = command("verify", "out", "--key", robust.public, "--json", env=narrow).records
    assert [record["path"] for record in found] == [f"out/{name}" for name in names]


def test_a_full_disk_leaves_no_partial_picture(command, robust, tmp_path):
    photo().save(tmp_path / "a.png")
    (tmp_path / "out").mkdir()
    (tmp_path / "out/b.png").write_bytes(b"earlier")
    done = command(
        *("sign", "a.png", "--key", robust.private, "--out", "out/b.png", "--force"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)),
        env={"PYTHONDONTWRITEBYTECODE": "1"},  # the limit would leave Python's own files cut short
    )
    assert done.returncode == 2 and "cannot write out/b.png" in done.stderr
    assert [path.read_bytes() for path in (tmp_path / "out").iterdir()] == [b"earlier"]


def test_a_60_megapixel_photo_signs_and_verifies(command, robust, tmp_path):
    photo().resize((9504, 6336), Image.Resampling.BILINEAR).save(tmp_path / "a.jpg", quality=90)
    assert command("sign", "a.jpg", "--key", robust.private, "--out", "b.jpg").returncode == 0
    assert Image.open(tmp_path / "b.jpg").size == (9504, 6336) and robust.verify(tmp_path / "b.jpg")


@pytest.mark.parametrize("arguments", [["--help"], ["sign", "--help"], ["keygen", "k"]])
def test_light_commands_import_nothing_heavy(tmp_path, arguments):
    code = "import sys; from readme_jax.cli.app import main; assert not main(); print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0 and not {"jax", "onnxruntime", "numpy"} & set(done.stdout.split())


def test_a_quick_exit_keeps_the_status_the_output_and_other_handlers():
    code = (
        "import atexit; from readme_jax.cli.startup import with_quick_exit;"
        "raise SystemExit(with_quick_exit(lambda: atexit.register(print, 'wound up') and 3))"
    )
    buffered = os.environ | {"PYTHONUNBUFFERED": ""}
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, env=buffered)
    assert (done.returncode, done.stdout) == (3, b"wound up\n")


def test_the_address_of_ray_may_be_left_out():
    assert with_ray_address(["--ray", "photos"]) == ["--ray=local", "photos"]
    assert with_ray_address(["--ray"]) == ["--ray=local"]
    for address in ("auto", "head:6379", "ray://head:10001"):
        assert with_ray_address(["--ray", address]) == ["--ray", address]
    with pytest.raises(ReadmeError, match="s3://in/ follows --ray, but is not Ray's address"):
        with_ray_address(["--ray", "s3://in/"])


def test_standard_output_holds_nothing_but_records(command, robust, tmp_path):
    photo().save(tmp_path / "a.tif")
    (tmp_path / "pyvips.py").write_text("print('a library prints'); raise OSError")
    line = ["verify", "a.tif", "--key", robust.public, "--json"]
    done = command(*line, env={"PYTHONPATH": str(tmp_path)})
    assert len(done.records) == 1 and "a library prints" in done.stderr


def test_a_broken_install_is_not_blamed_on_the_file(command, robust, tmp_path):
    photo().save(tmp_path / "a.tif")
    (tmp_path / "pyvips.py").write_text("raise OSError('no libvips')")
    done = command("verify", "a.tif", "--key", robust.public, env={"PYTHONPATH": str(tmp_path)})
    assert done.returncode == 2 and "a.tif needs pyvips, which does not load" in done.stderr
