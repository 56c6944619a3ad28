"""The generator and `ai-edited`: signed in a record, and reported from nowhere else."""

import io
from types import SimpleNamespace

import pytest
from conftest import repeatable
from pictures import photo, posted, stored
from PIL import Image

import readme_jax
from benchmarks.credentials import accepted, read_by_c2pa
from readme_jax import Signer, Verifier
from readme_jax.records.certificate import own_certificate
from readme_jax.sources import SOURCE_TYPES

NAME = '<b>Dreamer</b> "XL"\n🎨\x1b[2J'
WORDS = {"source": "ai-edited", "generator": NAME, "generator_version": "2.1"}
ORIGINAL = stored(photo("coffee", (1200, 800)), "JPEG", quality=95)


@pytest.fixture(scope="module")
def made(robust, tmp_path_factory):
    store = tmp_path_factory.mktemp("store")
    with repeatable():
        signed = Signer(robust.key, records=store, c2pa=True, threads=1, **WORDS).sign_bytes(
            ORIGINAL
        )
    readme_jax.index_records(store)
    return SimpleNamespace(
        data=signed.data,
        image=Image.open(io.BytesIO(signed.data)).convert("RGB"),
        verify=Verifier(robust.public, records=store, threads=1).verify,
    )


def said(result):
    words = result.record
    return result.source, words and words.generator, words and words.generator_version


def test_c2pa_tools_accept_the_record_and_show_the_source_type_and_the_agent(made, robust):
    anchor = own_certificate(robust.key)
    assert accepted(made.data, anchor) == (True, True)
    report = read_by_c2pa(made.data, anchor)
    assertions = report["manifests"][report["active_manifest"]]["assertions"]
    opened, edited, _ = next(a["data"]["actions"] for a in assertions if "actions" in a["label"])
    assert (opened["action"], edited["action"]) == ("c2pa.opened", "c2pa.edited")
    assert edited["digitalSourceType"] == SOURCE_TYPES["ai-edited"]
    assert edited["softwareAgent"] == {"name": NAME, "version": "2.1"}
    result = robust.verify(made.data)
    assert result.basis == "exact" and said(result) == ("ai-edited", NAME, "2.1")


def test_the_mark_alone_says_generated_and_the_store_gives_the_rest(made, robust):
    copy = posted(made.image, 75, 800)
    assert b"Dreamer" not in copy
    assert said(robust.verify(copy)) == ("generated", None, None)
    assert said(made.verify(copy)) == ("ai-edited", NAME, "2.1")
    fifth = made.verify(posted(made.image.crop((330, 220, 866, 578)), 75))
    assert "traced" in fifth.note_codes and said(fifth) == ("ai-edited", NAME, "2.1")


def test_a_label_that_was_forged_or_changed_never_appears_as_signed(made, robust):
    xmp = Image.open(io.BytesIO(made.data)).info["xmp"]
    changed = robust.verify(made.data.replace(xmp, xmp.replace(b"Dreamer", b"Forgery")))
    assert changed.basis == "record" and said(changed) == ("ai-edited", NAME, "2.1")
    assert said(robust.verify(made.data.replace(b"Dreamer", b"Forgery"))) == (
        "generated",
        None,
        None,
    )
    plain = robust.sign(photo("rocket"))
    for image, verdict in ((plain, "verified"), (photo("rocket"), "no_signature")):
        result = robust.verify(stored(image, "JPEG", quality=95, xmp=xmp))
        assert result.verdict == verdict and said(result) == (None, None, None)


def test_several_records_say_generated_if_each_says_one_or_the_other(robust, tmp_path):
    original = photo("coffee", (600, 400))
    signer = Signer(robust.key, records=tmp_path, threads=1, **WORDS)
    signer.sign(original)
    signer.with_options(source="generated").sign(original)
    result = Verifier(robust.public, records=tmp_path, threads=1).verify(original)
    assert "several_records" in result.note_codes and said(result) == ("generated", None, None)
    Signer(robust.key, records=tmp_path, source="capture", threads=1).sign(original)
    assert Verifier(robust.public, records=tmp_path, threads=1).verify(original).source is None


def test_the_terminal_says_how_ai_was_used_first_and_the_name_stays_text(
    made, robust, command, tmp_path
):
    (tmp_path / "a.jpg").write_bytes(made.data)
    (tmp_path / "b.jpg").write_bytes(posted(made.image))
    lines = command("verify", "a.jpg", "b.jpg", "--key", robust.public, "--jobs", 1).stdout
    lines = lines.splitlines()
    assert [lines[lines.index(f"verified  {name}.jpg") + 1].strip() for name in "ab"] == [
        f"The signer says that their picture was changed with AI: {NAME!r}, version '2.1'.",
        "The signer says that their picture was made with AI.",
    ]
