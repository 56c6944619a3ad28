"""The page, in Chromium, against the real server."""

import re

import numpy as np
import pytest
from axe_playwright_python.sync_playwright import Axe
from browsing import JARGON, card, seen, send
from conftest import ROOT
from crafted import jpeg
from pictures import difference, photo, posted, stored
from PIL import Image, ImageDraw, ImageOps
from playwright.sync_api import expect
from serving import PATIENCE, VECTORS, chromium, listed, serving

import readme_jax
from readme_jax.notes import Note

SIGNER = "Ana <img src=x onerror=alert(1)> & Co"
EDIT = (900, 100, 1100, 300)
OLD = VECTORS / "robust-coarse.jpg"
# The file's name, then its verdict, its heading and how its sentence ends.
READINGS = {
    "exact": ("verified", "Signed, and untouched", "the very file that they signed."),
    "record": ("verified", "Signed, and matches the original", "the copy that they kept."),
    "seal": ("verified", "Signed, and the scene matches", "that their signature holds."),
    "crop": ("partial", "Not confirmed", "may have been copied from another picture."),
    "part": ("partial", "Part of a signed picture", "matches the copy that they kept."),
    "captioned": ("partial", "A signed picture, with something added", "was not signed."),
    "edit": ("altered", "Changed after signing", "differs from it in the outlined area."),
    "stranger": ("unknown_key", "Unknown signer", "nothing about it is confirmed."),
    "unsigned": ("no_signature", "No signature found", "does not mean that it is fake."),
    "<b>words": ("error", "Could not be checked", "format."),
}


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture(scope="module")
def server(browser, robust, recorded, tmp_path_factory):
    signers = tmp_path_factory.mktemp("signers") / "allowed_signers"
    signers.write_text(listed(SIGNER, robust.key.public_key()))
    options = ["--records", recorded.store, "--example", OLD, "--max-megabytes", 2]
    with serving("--key", signers, *options) as running:
        yield running


def opened(browser, server):
    """Fails on any error in a script, any breach of the policy, and any request elsewhere."""
    page, faults = browser.new_page(viewport={"width": 1200, "height": 900}), []
    page.set_default_timeout(1000 * PATIENCE)
    page.on("pageerror", faults.append)
    page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
    page.on("request", lambda r: r.url.startswith((server.url, "data:")) or faults.append(r.url))
    page.goto(server.url)
    expect(page.locator("#limits")).to_contain_text("2 MB")
    yield page
    page.close()
    assert faults == []


@pytest.fixture
def page(browser, server):
    yield from opened(browser, server)


@pytest.fixture(scope="module")
def results(browser, server, recorded, signed_small):
    """A page on which a picture of each verdict and basis has been dropped."""
    edited = recorded.image.copy()
    edited.paste("blue", EDIT)
    captioned = ImageOps.expand(signed_small, (0, 0, 0, 80), "white")
    ImageDraw.Draw(captioned).text((20, signed_small.height + 30), "Not signed", 0, font_size=30)
    files = {
        "part": posted(recorded.image.crop((0, 0, 1150, 900)), 90),
        "captioned": stored(captioned),
        "exact": recorded.data,
        "record": posted(recorded.image, 85),
        "seal": posted(signed_small, 90),
        "crop": stored(signed_small.crop((0, 0, 560, signed_small.height))),
        "edit": posted(edited, 85),
        "stranger": OLD.read_bytes(),
        "unsigned": posted(photo("chelsea")),
        "<b>words": b"no picture",
    }
    for page in opened(browser, server):
        send(page, "drop", files)
        expect(page.locator("article[data-verdict]")).to_have_count(len(files))
        yield page


@pytest.mark.parametrize("name", READINGS)
def test_each_verdict_and_basis_reads_differently(results, name):
    verdict, heading, ending = READINGS[name]
    shown = card(results, name)
    lead = shown.locator(".lead").inner_text()
    assert shown.get_attribute("data-verdict") == verdict
    assert shown.locator("h2").inner_text() == heading and lead.endswith(ending)
    vouched = verdict in ("verified", "partial", "altered")
    assert (SIGNER in lead) == ("by their own clock" in lead) == vouched
    assert not re.search(JARGON, shown.inner_text().replace(f"File: {name}", ""))
    red, green, blue = seen(shown.locator(".banner")).getpixel((30, 5))
    assert (green > max(red, blue)) == (verdict == "verified")


def test_names_and_captions_stay_text(results):
    assert results.locator("#results img, #results b, #overview img, #overview b b").count() == 0
    facts = card(results, "record").locator(".facts").inner_text()
    assert "Ada Müller" in facts and "Coffee, <b>black</b>\ufffd[2J" in facts
    assert "<b>A-17</b>" in facts


def test_the_use_of_ai_comes_first_and_the_generator_stays_text(page, robust):
    name = '<img src=x> "Dreamer"\n🎨'
    signer = readme_jax.Signer(robust.key, c2pa=True, source="ai-edited", threads=1)
    signer = signer.with_options(generator=name, generator_version="<b>2</b>")
    signed = signer.sign_bytes(stored(photo("rocket"), "JPEG", quality=92)).data
    forged = signed.replace(b"Dreamer", b"Forgery")  # in the XMP, and in the record
    send(page, "drop", {"whole": signed, "forged": forged})
    expect(page.locator("article[data-verdict]")).to_have_count(2)
    first = [card(page, each).locator(".banner > p").first for each in ("whole", "forged")]
    assert [each.text_content() for each in first] == [
        f"The signer says that their picture was changed with AI: “{name}”, version “<b>2</b>”.",
        "The signer says that their picture was made with AI.",
    ]
    assert page.locator(".flag img, .flag b").count() == 0


def test_a_change_is_outlined_and_the_slider_uncovers_what_was_there(results, recorded):
    shown = card(results, "edit")
    stage = shown.get_by_role("img", name="changes outlined at the top right")
    frame, outline = stage.bounding_box(), stage.locator(".change").bounding_box()
    scale = frame["width"] / recorded.image.width
    corner = np.subtract([outline["x"], outline["y"]], [frame["x"], frame["y"]]) / scale
    assert corner == pytest.approx(EDIT[:2], abs=50)
    middle = np.add(EDIT, [50, 50, -50, -50])
    original = recorded.image.crop(tuple(middle)).resize((4, 4))

    def there():
        return seen(stage).crop(tuple(middle * scale)).resize((4, 4))

    assert difference(there(), Image.new("RGB", (4, 4), "blue")) < 8
    shown.get_by_role("slider").press("End")
    assert difference(there(), original) < 8
    results.mouse.click(*(stage.bounding_box()[axis] + 2 for axis in "xy"))
    assert shown.get_by_role("slider").input_value() == "0"
    for title, is_blue in (("What was signed", False), ("Your copy", True)):
        close_up = seen(shown.get_by_role("img", name=f"{title}, enlarged"))
        assert (close_up.resize((5, 5)).getpixel((2, 2))[2] > 200) == is_blue


def test_with_no_record_the_slider_uncovers_the_sealed_thumbnail(results, signed_small):
    shown = card(results, "seal")
    copy = seen(shown.locator(".stage"))
    shown.get_by_role("slider").press("End")
    thumbnail = seen(shown.locator(".stage"))
    assert difference(thumbnail, copy) > 3
    assert difference(thumbnail.resize((8, 8)), signed_small.resize((8, 8))) < 8
    assert card(results, "crop").get_by_role("slider").count() == 0


@pytest.mark.parametrize("scheme", ["light", "dark"])
@pytest.mark.parametrize("width", [320, 1200])
def test_it_fits_and_axe_finds_nothing(results, scheme, width):
    results.emulate_media(color_scheme=scheme)
    results.set_viewport_size({"width": width, "height": 900})
    unfold = "(open) => document.querySelectorAll('details').forEach((d) => (d.open = open))"
    results.evaluate(unfold, True)
    try:
        found = Axe().run(results)
        assert found.violations_count == 0, found.generate_report()
        assert results.evaluate("document.documentElement.scrollWidth") <= width
    finally:
        results.evaluate(unfold, False)
        results.emulate_media(color_scheme="light")
        results.set_viewport_size({"width": 1200, "height": 900})


def test_a_keyboard_picks_a_picture_and_a_screen_reader_hears_the_result(page):
    assert Axe().run(page).violations_count == 0
    with page.expect_file_chooser() as chooser:
        page.get_by_role("button", name="Choose pictures").press("Enter")
    chooser.value.set_files(OLD)
    expect(page.get_by_role("log")).to_contain_text(f"{OLD.name}: Unknown signer.")


def test_pasting_an_example_and_clearing(page):
    send(page, "paste", {})
    expect(page.get_by_role("alert")).to_contain_text("not a picture")
    send(page, "paste", {"pasted": OLD.read_bytes()})
    page.get_by_role("button", name=OLD.name).click()
    expect(page.locator("article[data-verdict=unknown_key]")).to_have_count(2)
    page.get_by_role("button", name="Clear all").click()
    assert page.locator("article").count() == 0


def test_a_file_over_the_limit_is_not_sent(page, server):
    before = server.log().count("POST")
    page.set_input_files("#files", {"name": "big", "mimeType": "", "buffer": bytes(2_000_001)})
    expect(page.locator(".lead")).to_have_text("This file is too large: the limit is 2 MB.")
    assert server.log().count("POST") == before


def test_it_waits_out_a_busy_server_and_offers_to_try_again_after_a_proxys_error(page):
    answers = [{"status": 503, "headers": {"Retry-After": "0.1"}}, {"status": 502, "body": "<h1>"}]
    page.route("**/verify?*", lambda route: route.fulfill(**answers.pop(0)), times=len(answers))
    send(page, "drop", {"old": OLD.read_bytes()})
    expect(page.locator(".lead")).to_contain_text("error 502")
    page.get_by_role("button", name="Try again").click()
    expect(page.locator("article")).to_have_attribute("data-verdict", "unknown_key")


@pytest.mark.parametrize(
    ("dates", "require", "heading", "words"),
    [
        ("", "summary", "A rough match only", "may have been copied"),
        ("", "seal", "Not confirmed", "may have been copied"),
        ('valid-before="20200101"', "seal", "Signed outside the allowed dates", "nothing about it"),
    ],
)
def test_an_old_or_lapsed_signature_is_never_green(page, tmp_path, dates, require, heading, words):
    key = readme_jax.load_public_key(VECTORS / "robust.pub")
    (tmp_path / "signers").write_text(listed("Ana", key, dates))
    result = readme_jax.Verifier(tmp_path / "signers", require=require, threads=1).verify(OLD)
    page.route("**/verify?*", lambda route: route.fulfill(json=result.to_dict()))
    send(page, "drop", {"old": b""})
    expect(page.locator("article[data-verdict] h2")).to_have_text(heading)
    assert words in page.locator(".lead").inner_text() and page.locator(".good").count() == 0


def test_the_page_words_every_note_from_the_table(page):
    text = "a file's own $& {text}"
    lines = page.evaluate(
        """async ([codes, text]) => {
            const url = new URL("notes.js", document.querySelector("script").src);
            const { inPlainWords } = await import(url);
            return codes.map((code) => inPlainWords({ note_codes: [code], notes: [text] }));
        }""",
        [[note.code for note in Note], text],
    )
    for note, shown in zip(Note, lines, strict=True):
        wording = note.value
        plain = wording.plain.format(text=text, sentence="A file's own $& {text}.")
        assert shown == ([plain] if wording.listed_on_page else []), note
        template = wording.plain.format(text=wording.text, sentence=wording.text)
        assert not (shown and re.search(JARGON, template)), note


def test_the_page_asks_only_for_codes_that_exist():
    script = (ROOT / "readme_jax/service/page/words.js").read_text()
    lists = re.findall(r"noted\(result, (.*?)\)|(?:PLACING|ASIDES|TRACING|FINDING) = (.*)", script)
    codes = set(re.findall(r'"(\w+)"', str(lists)))
    assert len(codes) > 10 and codes <= {note.code for note in Note}


def test_a_files_own_text_never_selects_a_message(page, signed_small):
    hidden = (0xE5, b"outside the dates\0" + stored(photo(size=(32, 32)), "JPEG"))
    send(page, "drop", {"labelled": jpeg(signed_small, hidden)})
    expect(page.locator("article[data-verdict] h2")).to_have_text("Signed, and the scene matches")
    expect(page.locator(".facts")).to_contain_text("not checked: its JPEG segment APP5 (outside")
