import base64
import io
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from conftest import ROOT
from pictures import difference, photo, posted, stored
from PIL import Image, ImageOps
from serving import VECTORS, as_answered, serving

from readme_jax.service import schema

FROZEN = sorted(p for p in VECTORS.rglob("*") if p.suffix in (".jpg", ".png", ".webp"))


@pytest.fixture(scope="module")
def server(robust):
    with serving("--key", VECTORS, "--key", robust.public, "--jobs", 2) as running:
        yield running


def opened(url):
    return Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2])))


def small(image):
    return image.convert("RGB").resize((24, 24), Image.Resampling.BOX)


def test_it_agrees_with_the_command_on_every_frozen_picture_sent_at_once(server, command):
    done = command("verify", *FROZEN, "--key", VECTORS, "--require", "seal", "--jobs", 1, "--json")
    with ThreadPoolExecutor(len(FROZEN)) as pool:
        responses = list(pool.map(lambda p: server.verify(p.read_bytes(), name=str(p)), FROZEN))
    assert [response.json() for response in responses] == [*map(as_answered, done.records)]
    assert {"partial", "altered", "no_signature"} <= {row["verdict"] for row in done.records}
    for response in responses:
        assert schema.Result.model_validate_json(response.text).model_fields_set == set(
            response.json()
        )


@pytest.mark.parametrize(
    "copy",
    [
        lambda image: image,
        lambda image: image.transpose(Image.Transpose.ROTATE_270),
        lambda image: ImageOps.mirror(image),
        lambda image: ImageOps.expand(image, (90, 30, 10, 50), "white"),
    ],
    ids=["whole", "turned", "mirrored", "bordered"],
)
def test_the_reference_lies_over_the_copy(server, signed_small, copy):
    image = copy(signed_small)
    reference = opened(server.verify(stored(image), reference=1).json()["reference"])
    assert reference.size == image.size
    covered = np.asarray(reference)[..., 3] > 0
    assert covered.sum() == pytest.approx(signed_small.width * signed_small.height, rel=0.01)
    laid_over = Image.alpha_composite(image.convert("RGBA"), reference)
    assert difference(small(laid_over), small(image)) < 6


def test_with_no_signature_there_is_no_reference_but_still_a_preview(server):
    image, exif = photo("chelsea"), Image.Exif()
    exif[274] = 6  # the camera was on its side
    result = server.verify(stored(image, "TIFF", exif=exif), reference=1, preview=1).json()
    preview, upright = result["preview"], image.transpose(Image.Transpose.ROTATE_270)
    assert result["reference"] is preview["signed"] is None
    assert (preview["width"], preview["height"]) == upright.size
    assert difference(opened(preview["picture"]), upright) < 5


def test_a_large_preview_is_made_smaller_but_keeps_the_uploads_measures(server, signed):
    preview = server.verify(posted(signed, 90), preview=1).json()["preview"]
    assert (preview["width"], opened(preview["picture"]).width) == (1800, 1600)


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        ({"content": b""}, "upload is empty"),
        ({"content": b"%PDF", "params": {"name": "<b>.pdf"}}, "<b>.pdf is a PDF"),
        ({"content": str(FROZEN[0])}, "not a picture"),
        ({"files": {"file": b"\xff\xd8\xff"}}, "--data-binary"),
        ({"content": b"", "params": {"reference": "perhaps"}}, "reference: "),
    ],
)
def test_a_bad_request_is_told_why(server, request_, cause):
    response = server.http.post("verify", **request_)
    assert response.status_code == 400 and cause in response.json()["error"]
    assert response.headers["Content-Type"] == "application/json"


@pytest.mark.parametrize(
    "path", ["", "page/page.js", "health", "verify", "docs", "page/..%2Fapp.py"]
)
def test_every_answer_forbids_loading_from_elsewhere(server, path):
    response = server.http.get(path)
    assert response.is_success == (path in ("", "page/page.js", "health"))
    policy = response.headers["Content-Security-Policy"]
    assert policy.startswith("default-src 'none'") and not re.search(r"unsafe|\*|http", policy)
    assert response.headers["X-Content-Type-Options"] == "nosniff"


def test_a_request_is_one_line_in_the_log_with_no_file_name(server):
    before = server.log()
    server.verify(b"", name="private.jpg")
    server.http.get("a%0Aforged%1B[2J")
    first, second = server.log().removeprefix(before).splitlines()
    assert re.fullmatch(r"readme-jax: \S+Z 127\.0\.0\.1 POST /verify 400 \d+ ms", first)
    assert "GET /a%0Aforged%1B%5B2J 404" in second


def test_the_manual_and_the_description_name_every_route_and_option(server, command):
    manual = (ROOT / "docs/serve.md").read_text()
    described = set(server.http.get("openapi.json").json()["paths"])
    assert described == set(re.findall(r"^\| `(?:GET|POST) (/[^`]+)`", manual, re.M)) - {
        "/openapi.json"
    }
    offered = set(re.findall(r"--[a-z][a-z-]+", command("serve", "--help").stdout)) - {"--help"}
    assert offered <= set(re.findall(r"--[a-z][a-z-]+", manual))


def test_with_no_store_no_record_is_found(server):
    (mark,) = server.http.get("services/supportedAlgorithms").json()["watermarks"]
    found = server.http.get("matches/byBinding", params=mark | {"value": "AAAA"})
    assert found.json() == server.http.post("matches/byContent").json() == {"matches": []}
    assert server.http.get(f"manifests/{'0' * 32}").status_code == 404
