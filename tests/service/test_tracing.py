"""A traced copy, as the terminal, the map, the API and the page show it."""

import base64
import io
import re
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from axe_playwright_python.sync_playwright import Axe
from browsing import JARGON, card, seen, send
from conftest import repeatable
from pictures import difference, photo, posted
from PIL import Image
from playwright.sync_api import expect
from serving import as_answered, chromium, listed, serving
from tracing.archive import skewed

import readme_jax
from readme_jax.batch.maps import OUTLINES
from readme_jax.batch.rows import VerifyRow, arrow_columns, fields_of
from readme_jax.imaging.geometry import Homography
from readme_jax.records.bindings import FINGERPRINT, MARK

PIECE = (250, 150, 650, 420)
CORNER = (0, 0, 450, 300)
CORNER_IN_FAKE = (100, 120, 550, 420)
TILTED_AWAY = [(-160, -140), (800, 90), (860, 560), (-260, 760)]
PASTE = (500, 250, 590, 340)


@pytest.fixture(scope="module")
def agency(robust, tmp_path_factory):
    """An indexed store with one photo signed for two customers, and copies of the second's."""
    folder = tmp_path_factory.mktemp("agency")
    store, keys, original = folder / "private-store", folder / "keys", photo("coffee", (900, 600))
    keys.write_text(listed("The Agency", robust.key.public_key()))
    signer = readme_jax.Signer(robust.key, records=store, threads=1)
    with repeatable():
        first, second = (signer.with_options(id=name).sign_pixels(original) for name in "AB")
    index = readme_jax.index_records(store).index
    fake, angled = photo("chelsea", (1100, 800)), skewed(second.image, TILTED_AWAY)
    fake.paste(second.image.crop(CORNER), CORNER_IN_FAKE)
    angled.paste(photo("astronaut").crop((170, 40, 260, 130)), PASTE)
    copies = {
        "piece": posted(second.image.crop(PIECE), 80),
        "fake": posted(fake, 90),
        "angled": posted(angled, 85),
    }
    return SimpleNamespace(**locals())


@pytest.fixture(scope="module")
def server(agency):
    options = ("--key", agency.keys, "--records", agency.store, "--index", agency.index)
    with serving(*options) as running:
        yield running


def image_at(url):
    return Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2])))


def box_of(mask):
    return Image.fromarray(mask).getbbox()


def test_a_homography_goes_through_its_corners():
    for corners in (TILTED_AWAY, TILTED_AWAY[::-1], [(5, 5), (25, 5), (25, 15), (5, 15)]):
        assert np.allclose(Homography.through(corners).corners(), corners)


def test_the_terminal_and_the_map_show_how_little_of_a_fake_is_signed(agency, command, tmp_path):
    for name, data in agency.copies.items():
        (tmp_path / f"{name}.jpg").write_bytes(data)
    options = ("--key", agency.keys, "--records", agency.store, "--map", "maps/", "--jobs", 1)
    printed = command("verify", "fake.jpg", "piece.jpg", "angled.jpg", *options).stdout
    fake, piece, angled = (each.splitlines() for each in re.split(r"\n(?=\S)", printed))
    assert fake[0] == "partial  fake.jpg" and fake[1].endswith("The rest is not vouched for.")
    assert re.match(r"  1[56]% of it comes from the signed picture, and shows 2[456]%", fake[2])
    assert piece[1] == "  This is only a piece of a signed picture."
    assert "from 28% to 72% of the way across their picture, and 25% to 70%" in printed
    assert angled[0].startswith("altered") and "that part was changed" in angled[1]
    for said in ("signed by The Agency", "Their id: 'B'", agency.second.mark_id):
        assert printed.count(said) == 3

    drawn = np.asarray(Image.open(tmp_path / "maps/fake.png"))
    amber = (drawn == OUTLINES[readme_jax.Verdict.PARTIAL]).all(2)
    assert box_of(amber[:, :1100]) == pytest.approx(CORNER_IN_FAKE, abs=16)
    assert box_of(amber[:, -1200:]) == pytest.approx(np.multiply(CORNER, 4 / 3), abs=20)

    beside = np.asarray(Image.open(tmp_path / "maps/angled.png"))[:, -900:]
    red = (beside == OUTLINES[readme_jax.Verdict.ALTERED]).all(2)
    pasted_on = Homography.through(TILTED_AWAY).inverse.box(PASTE) * np.array([900, 600] * 2)
    assert box_of(red) == pytest.approx(pasted_on, abs=35)


def test_a_batchs_arrow_columns_hold_a_trace(agency):
    verifier = readme_jax.Verifier(agency.keys, records=agency.store, threads=1)
    traced = VerifyRow(path="piece", **fields_of(verifier.verify(agency.copies["piece"])))
    unsigned = VerifyRow(path="other", verdict=readme_jax.Verdict.NO_SIGNATURE)
    full, empty = (arrow_columns([row], VerifyRow) for row in (traced, unsigned))
    for name in ("trace_score", "traced_outline", "bit_accuracy", "record"):
        assert full[name].to_pylist() == [traced.to_dict()[name]] != [None]
        assert full[name].type == empty[name].type


def test_the_api_answers_as_the_command_does(server, agency, command, tmp_path):
    (tmp_path / "piece.jpg").write_bytes(agency.copies["piece"])
    options = ("--key", agency.keys, "--records", agency.store, "--json")
    (row,) = command("verify", "piece.jpg", *options).records
    assert row["mark_id"] == agency.second.mark_id and row["traced_outline"]
    assert server.verify(agency.copies["piece"], name="piece.jpg").json() == as_answered(row)


def test_the_overlay_follows_perspective_and_ends_at_the_outline(server, agency):
    overlay = image_at(server.verify(agency.copies["angled"], reference=1).json()["reference"])
    unedited = skewed(agency.second.image, TILTED_AWAY)
    assert difference(overlay.convert("RGB").crop(PASTE), unedited.crop(PASTE)) < 6
    overlay = image_at(server.verify(agency.copies["fake"], reference=1).json()["reference"])
    assert overlay.getchannel("A").getbbox() == pytest.approx(CORNER_IN_FAKE, abs=16)


def test_a_visitor_is_not_told_what_only_resembles_a_record(server, agency):
    result = server.verify(posted(agency.original.crop(PIECE), 80), preview=1).json()
    assert (result["verdict"], result["notes"], result["note_codes"]) == ("no_signature", [], [])
    assert result["preview"]["signed"] is None


def found_by_content(server, data, **query):
    answer = server.http.post("matches/byContent", content=data, params=query).json()
    return [match["manifestId"] for match in answer["matches"]]


def test_a_lookup_by_content_names_only_the_copys_own_signing(server, agency):
    for signing in (agency.first, agency.second):
        worn = posted(signing.image, 60, 450, "WEBP")
        for query in ({}, {"alg": MARK}, {"alg": FINGERPRINT}):
            assert found_by_content(server, worn, **query) == [signing.mark_id]
    assert found_by_content(server, agency.copies["piece"]) == [agency.second.mark_id]
    blend = Image.blend(agency.first.image, agency.second.image, 0.5)
    assert found_by_content(server, posted(blend, 60, 450, "WEBP")) == []
    assert found_by_content(server, posted(agency.original), maxResults=1) == []
    assert len(found_by_content(server, posted(agency.original), alg=FINGERPRINT)) == 2


def test_without_an_index_it_does_not_trace_or_name_a_withdrawn_signings_twin(agency, tmp_path):
    store = shutil.copytree(agency.store, tmp_path / "store")
    with serving("--key", agency.keys, "--records", store) as server:
        result = server.verify(agency.copies["piece"]).json()
        assert (result["verdict"], result["notes"]) == ("no_signature", [])
        (store / agency.second.record.relative_to(agency.store)).unlink()
        for copy in (posted(agency.second.image, 90), posted(agency.second.image, 60, 450, "WEBP")):
            assert found_by_content(server, copy) == []


def test_it_sees_a_newer_index_and_keeps_its_paths_to_the_log(agency, tmp_path):
    index, piece = tmp_path / "private-index", agency.copies["piece"]
    with serving("--key", agency.keys, "--records", agency.store, "--index", index) as server:
        missing = server.verify(piece)
        index.write_bytes(agency.index.read_bytes()[:5000])
        damaged = server.verify(piece)
        index.unlink()
        readme_jax.index_records(agency.store, index=index)
        assert server.verify(piece).json()["mark_id"] == agency.second.mark_id
        assert server.log().count(f"records index {agency.store} --index {index}") == 1
    assert missing.json()["note_codes"] == ["index_out_of_date"]
    assert damaged.json()["note_codes"] == ["index_unusable"]
    assert not re.search("private|readme-jax", missing.text + damaged.text)


@pytest.mark.parametrize(
    ("options", "cause"),
    [(["--index", "file"], "--records too"), (["--records", ".", "--index", "."], "index's file")],
)
def test_an_index_that_can_never_work_stops_the_start(command, robust, options, cause):
    done = command("serve", "--key", robust.public, "--port", 0, *options)
    assert done.returncode == 2 and cause in done.stderr


def test_the_page_says_which_part_is_whose(server, agency):
    with chromium() as browser:
        page, faults = browser.new_page(viewport={"width": 1200, "height": 900}), []
        page.on("pageerror", faults.append)
        page.goto(server.url)
        send(page, "drop", agency.copies)
        expect(page.locator("article[data-verdict]")).to_have_count(3)
        assert page.locator(".title h2").all_inner_texts() == [
            "A piece of a signed picture",
            "Only part of this is signed",
            "Only part is signed, and that part was changed",
        ]
        assert not re.search(JARGON, page.locator("#results").inner_text())

        fake = card(page, "fake")
        lead = fake.locator(".lead").inner_text()
        assert lead.startswith("Only the outlined part") and "The Agency" in lead
        for name, width, box in (("Your copy", 1100, CORNER_IN_FAKE), ("your part", 900, CORNER)):
            stage = fake.get_by_role("img", name=name)
            frame, outline = stage.bounding_box(), stage.locator(".piece").bounding_box()
            drawn = [outline["x"] - frame["x"], outline["y"] - frame["y"]]
            drawn += [drawn[0] + outline["width"], drawn[1] + outline["height"]]
            assert np.multiply(drawn, width / frame["width"]) == pytest.approx(box, abs=25)

        angled = card(page, "angled")
        angled.get_by_role("slider").press("End")
        uncovered = seen(angled.locator(".comparing")).resize((900, 600))
        inside = tuple(np.add(PASTE, [20, 20, -20, -20]))
        unedited = skewed(agency.second.image, TILTED_AWAY)
        assert difference(uncovered.crop(inside), unedited.crop(inside)) < 12
        found = Axe().run(page)
        assert found.violations_count == 0 and faults == [], found.generate_report()
