"""Which of a tar's members are pictures, and what its copy keeps."""

import gzip
import io
import shutil
import subprocess
import tarfile

import pytest
from folders import jpeg, tar, untar
from pictures import photo, stored

from readme_jax import ReadmeError
from readme_jax.batch.shards import Fields, open_shard


def pictures_in(data, **words):
    shard = open_shard(io.BytesIO(data), "a.tar", Fields(words=tuple(words.items())))
    return [member for member in shard.members() if member.is_picture]


def copied(data):
    """Returns a copy in which each picture has 600 zeros added to it."""
    shard = open_shard(io.BytesIO(data), "a.tar")
    with shard.copying(output := io.BytesIO()) as add:
        for member in shard.members():
            add(member, member.data and member.data + bytes(600))
    return output.getvalue()


def test_a_picture_in_any_other_format_has_a_problem():
    small = photo(size=(16, 16))
    unsignable = {
        "0.ppm": stored(small, "PPM"),
        "1.TGA": stored(small, "TGA"),
        "2.jp2": stored(small, "JPEG2000"),
        "3.png.gz": gzip.compress(stored(small)),
        "4.dng": stored(small, "TIFF"),
        "5.image": stored(small, "PPM"),
        "6.image": stored(small, "JPEG2000"),
    }
    others = {"7.txt": b"P1 is a parking level", "8.json.gz": b"", "._0.ppm": b"attributes"}
    found = pictures_in(tar(unsignable | others))
    assert [member.name for member in found] == list(unsignable)
    assert all(member.is_other_format and "--exclude it" in member.problem for member in found)


def test_an_incremental_archive_keeps_its_names(tmp_path):
    if not shutil.which("tar") or b"GNU" not in subprocess.check_output(["tar", "--version"]):
        pytest.skip("GNU tar is not installed")
    (tmp_path / "backup").mkdir()
    names = ["backup/a.jpg", f"backup/{'long' * 30}.jpg"]
    for name in names:
        (tmp_path / name).write_bytes(jpeg())
    data = subprocess.check_output(["tar", "--incremental", "-c", "backup"], cwd=tmp_path)
    assert [member.name for member in pictures_in(data)] == names
    output = copied(data)
    listings = [subprocess.check_output(["tar", "-t"], input=each) for each in (data, output)]
    assert listings[0] == listings[1]
    assert subprocess.check_output(["tar", "-xO", names[0]], input=output) == jpeg() + bytes(600)


def test_a_size_in_an_extended_header_is_replaced():
    header = tarfile.TarInfo("a.jpg")
    header.size, header.pax_headers = len(jpeg()), {"size": str(len(jpeg()))}
    data = header.tobuf() + jpeg() + bytes(-len(jpeg()) % 512 + 1024)
    assert untar(copied(data)) == {"a.jpg": jpeg() + bytes(600)}


def test_captions_and_ids_come_from_the_pictures_own_sample():
    members = {
        "v1.0/a.json": b'{"about": {"order": 17}}',
        "v1.0/a.left.jpg": jpeg(),
        "v1.0/a.right.jpg": jpeg(),
        "v1.0/a.right.txt": b"Right",
        "b.jpg": jpeg(),
        "b.json": b'{"about": {"order": null}}',
        "v1.0/a.TXT": "\ufeffBoth, é\n".encode(),
    }
    left, right, bare = pictures_in(tar(members), caption="txt", id="json:about.order")
    assert left.words == (("caption", "Both, é"), ("id", "17"))
    assert right.words == (("caption", "Right"), ("id", "17"))
    assert bare.words == () and "no caption of its own" in bare.warnings[0]
    assert all(member.words == () for member in pictures_in(tar(members)))
    for field in ("text", "json:caption"):
        with pytest.raises(ReadmeError, match=f"no sample with {field}, which --caption-from"):
            pictures_in(tar(members), caption=field)


def test_a_repeated_name_takes_its_neighbours_words():
    with tarfile.open(fileobj=(joined := io.BytesIO()), mode="w") as archive:
        for name, data in (("0.jpg", jpeg()), ("0.txt", b"first"), ("1.cls", b"")) * 2:
            header = tarfile.TarInfo(name)
            data = data.replace(b"first", b"%d" % len(archive.members))
            header.size = len(data)
            archive.addfile(header, io.BytesIO(data))
    found = pictures_in(joined.getvalue(), id="txt")
    assert [member.words for member in found] == [(("id", "1"),), (("id", "4"),)]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"{", "not valid JSON"),
        (b'{"id": [1]}', "must be text or an integer, not list"),
        (b'{"id": "\\ud800"}', "not valid UTF-8"),
        (b'{"id": "%s"}' % (b"x " * 101), "the limit is 200"),
    ],
    ids=["damaged", "list", "surrogate", "long"],
)
def test_a_bad_value_is_one_pictures_problem(data, cause):
    members = {"0.jpg": jpeg(), "0.json": data, "1.jpg": jpeg(), "1.json": b'{"id": "A"}'}
    bad, good = pictures_in(tar(members), id="json:id")
    assert cause in bad.problem and bad.data is None and good.words == (("id", "A"),)
