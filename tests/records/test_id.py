"""The signer's own name for a signing."""

import pytest
from pictures import photo, stored

from readme_jax import ReadmeError, Signer


def test_an_id_is_signed_in_the_record_and_can_differ_for_each_picture(robust):
    signer = Signer(robust.key, c2pa=True, id="語" * 200, threads=1)
    signers = (signer, signer.with_options(id="A-17"), signer.with_options(id=None))
    files = [each.sign_bytes(stored(photo(size=(400, 300)))).data for each in signers]
    assert [robust.verify(file).record.id for file in files] == ["語" * 200, "A-17", None]
    assert robust.verify(files[1].replace(b"A-17", b"B-17")).record is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"id": "A-17"}, "the id needs --c2pa or --records"),
        ({"id": "x " * 100 + "x", "c2pa": True}, "201 characters; the limit is 200"),
        ({"id": 17, "c2pa": True}, "must be text"),
    ],
)
def test_a_bad_id_is_refused(robust, options, cause):
    with pytest.raises(ReadmeError, match=cause):
        Signer(robust.key, **options)


def test_a_list_gives_ids_and_still_works_with_no_record(command, robust, tmp_path):
    for name in "ab":
        photo(size=(400, 300)).save(tmp_path / f"{name}.jpg")
    (tmp_path / "list.jsonl").write_text('{"path": "a.jpg", "id": 0}\n{"path": "b.jpg"}\n')
    sign = ("sign", "--list", "list.jsonl", "--key", robust.private, "--jobs", 1)
    assert command(*sign, "--out", "out/", "--c2pa", "--id", "\x1b[2Jrest").returncode == 0
    shown = command("verify", "out", "--key", robust.public, "--jobs", 1).stdout
    assert "Their id: '0'" in shown and r"Their id: '\x1b[2Jrest'" in shown
    bare = command(*sign, "--out", "bare/")
    assert bare.returncode == 0 and "`id` column is not signed" in bare.stderr
