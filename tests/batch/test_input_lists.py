import io
import os
import unicodedata

import pytest
from folders import files_in, jpeg, planned, statuses

from readme_jax import ReadmeError, Verifier
from readme_jax.batch import lists
from readme_jax.batch.lists import Entry

CLEAN = 'path,caption,source\nété.jpg,"Café; ""noir"",\nà Paris",capture\nb.jpg,,\n'
ENTRIES = [
    Entry("été.jpg", None, (("caption", 'Café; "noir",\nà Paris'), ("source", "capture"))),
    Entry("b.jpg"),
]


def parse(data, name):
    return list(lists.parse(io.BytesIO(data), name))


def separated(mark):
    return CLEAN.replace(",", mark).replace(f"{mark}\nà", ",\nà")


SAVED = {
    "clean": CLEAN.encode(),
    "semicolons": separated(";").encode("utf-8-sig"),
    "a hint for Excel": ("sep=;\n" + separated(";")).encode(),
    "Unicode text": separated("\t").replace("\n", "\r\n").encode("utf-16"),
    "old Mac line ends": CLEAN.replace("\n", "\r").encode(),
    "a title": ("Photos, spring,\n,,\n" + CLEAN).encode(),
    "a typed header": CLEAN.replace("path,caption", ' Path , "CAPTION"').encode(),
    "empty rows and cells": CLEAN.replace("b.jpg,,", ",,\n\nb.jpg ,,,,\n ,").encode(),
    "short rows": CLEAN.replace("b.jpg,,\n", "b.jpg").encode(),
    "two files joined": CLEAN.replace("b.jpg", "\ufeffpath,caption,source\nb.jpg").encode(),
    "an index from pandas": (
        "," + CLEAN.replace("\nété", "\n0,été").replace("\nb.", "\n1,b.")
    ).encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_saved_list_reads_as_the_clean_one(form):
    assert parse(SAVED[form], "a.CSV") == ENTRIES


def test_lines_and_json_lines():
    lines = '\ufeffa, b.jpg\r\n\r\n"C:\\my photos\\c.jpg"'.encode()
    assert parse(lines, "standard input") == [Entry("a, b.jpg"), Entry("C:\\my photos\\c.jpg")]
    objects = '{"Path": "a.jpg", "caption": "x\u2028y", "output": null, "year": 7}\n\n'.encode()
    assert parse(objects, "a.jsonl") == [Entry("a.jpg", None, (("caption", "x\u2028y"),))]


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("a.csv", CLEAN.encode("cp1252"), "line 2: the text is not UTF-8"),
        ("a.csv", CLEAN[:20].encode("utf-16-le"), "line 1: it holds a zero byte"),
        ("a.csv", b"PK\3\4", "is a spreadsheet's own file"),
        ("a.csv", b"file,caption\n", "line 1: there is no header with a `path` column"),
        ("a.csv", b"a.jpg,x\npath,caption\nb.jpg,y", "line 1: a picture comes before any header"),
        ("a.csv", b"path,caption\na.jpg,Red, white", "line 2: a cell has no column"),
        ("a.csv", b'path,caption\n\na.jpg,"Red\nb.jpg,x', "line 3: its quotes do not pair up"),
        ("a.csv", b"path,caption\n,Red", "line 2: it has no `path`"),
        ("a.csv", b"path,Path\n", "line 1: `path` is there twice"),
        ("a.csv", b"path,source\na.jpg,camera", "line 2: there is no source 'camera'"),
        ("a.csv", b"path\n", "lists no paths"),
        ("a.csv", "path\na.jpg\nb".encode("utf-16")[:-1], "line 3: the text is not UTF-16"),
        ("a.jsonl", b'{"path": "a"}\n["b"]', "line 2: each line must be one JSON object"),
        ("a.jsonl", b'{"path": 7}', "line 1: `path` must be text"),
        *(
            ("a.csv", b"path,output\na.jpg," + output, "line 2: the output")
            for output in (b"../x.jpg", b"a\\..\\..\\x.jpg", b"/x.jpg", b"C:x.jpg", b"s3://b/x.jpg")
        ),
    ],
)
def test_a_list_that_cannot_be_read_names_the_cause_and_the_line(name, data, cause):
    with pytest.raises(ReadmeError, match=f"^{name} {cause}"):
        parse(data, name)


@pytest.mark.parametrize("name", ["a.txt", "a.csv", "a.jsonl"])
def test_an_endless_line_is_refused_without_being_read(name):
    endless = io.BytesIO(b"a" * 3 * lists.MAX_LINE_CHARACTERS)
    with pytest.raises(ReadmeError, match="line 1: it is longer than"):
        next(lists.parse(endless, name))
    assert endless.tell() < 2 * lists.MAX_LINE_CHARACTERS


def test_a_listed_path_is_mirrored_less_its_root(tmp_path):
    (tmp_path / unicodedata.normalize("NFD", "é.jpg")).touch()
    paths = [
        "a/b.jpg",
        "/c/d.jpg",
        "../../e/../f.jpg",
        "memory://bucket/g/h.jpg",
        f"{tmp_path}/é.jpg",
    ]
    *tasks, accented = planned([], "out", listed=list(map(Entry, paths)))
    assert [t.output for t in tasks] == ["out/a/b.jpg", "out/c/d.jpg", "out/f.jpg", "out/g/h.jpg"]
    assert os.path.exists(accented.path)


def test_a_list_that_is_given_as_an_input_is_pointed_to_its_flag(tmp_path):
    (tmp_path / "list.csv").write_text(CLEAN)
    (tmp_path / "misnamed.csv").write_bytes(jpeg())
    listed, picture = planned([str(tmp_path / n) for n in ("list.csv", "misnamed.csv")], None)
    assert listed.error.endswith("give a list with --list") and picture.error is None


def test_each_picture_gets_its_own_words_and_output(command, robust, tmp_path):
    for name in ("a.jpg", "b.jpg"):
        (tmp_path / name).write_bytes(jpeg())
    text = "Path;Output;Caption;Notes\na.jpg;x/1.png;Café;\nb.jpg;;;\ngone.jpg;;;\n"
    (tmp_path / "list.csv").write_text(text, "utf-8-sig")
    line = ["sign", "--list", "list.csv", "--out", "out", "--key", robust.private, "--json"]
    assert "gives a caption, which needs --c2pa or --records" in command(*line).stderr
    line += ["--c2pa", "--caption", "Untitled"]
    done = command(*line)
    assert statuses(done) == ["signed", "signed", "error"] and "not used: notes" in done.stderr
    verify = Verifier(robust.public, threads=1).verify
    captions = [verify(tmp_path / "out" / name).record.caption for name in ("x/1.png", "b.jpg")]
    assert captions == ["Café", "Untitled"]

    (tmp_path / "list.csv").write_text(text.replace("Café", "Tea"))
    before = {name: (tmp_path / name).read_bytes() for name in files_in(tmp_path)}
    assert statuses(command(*line, "--dry-run", "--force")) == ["planned", "skipped", "error"]
    assert {name: (tmp_path / name).read_bytes() for name in files_in(tmp_path)} == before
    found = command("verify", "--list", "-", "--key", robust.public, input="out/b.jpg\r\n")
    assert found.stdout.startswith("verified  out/b.jpg\n")
