import os

import pytest
from folders import planned, touch

from readme_jax import ReadmeError
from readme_jax.batch.lists import Entry
from readme_jax.batch.plan import Plan, Request

NAMES = ["Shoot [2024]/a.jpg", "Shoot 2/b.jpg", "x::y.jpg", "t-08.tar", "t-09.tar", "t-{1..2}.tar"]
PHOTOS = ["photos/a.jpg", "photos/private/b.jpg", "photos/trip/private/c.jpg"]


@pytest.fixture(params=["disk", "bucket"])
def root(request, tmp_path, monkeypatch):
    """The start of every path, in a folder or in a bucket that holds the same names."""
    monkeypatch.chdir(tmp_path)
    if request.param == "disk":
        touch(tmp_path, *NAMES, *PHOTOS)
        return ""
    request.getfixturevalue("s3").fill("patterns", dict.fromkeys(NAMES + PHOTOS, b"1"))
    return "s3://patterns/"


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("Shoot [2024]/*.jpg", {"Shoot [2024]/a.jpg": "a.jpg"}),
        ("Shoot [12]/*.jpg", {"Shoot 2/b.jpg": "Shoot 2/b.jpg"}),
        ("x::y.jpg", {"x::y.jpg": "x::y.jpg"}),
        ("t-{08..10}.tar", {f"t-{n}.tar": f"t-{n}.tar" for n in ("08", "09", "10")}),
        ("t-{1..2}.tar", {"t-{1..2}.tar": "t-{1..2}.tar"}),
        ("Shoot {2..2}/*.jpg", {"Shoot 2/b.jpg": "Shoot 2/b.jpg"}),
        ("photos/**/[bc].jpg", {path: path.removeprefix("photos/") for path in PHOTOS[1:]}),
        ("photos/*/b.jpg", {"photos/private/b.jpg": "private/b.jpg"}),
    ],
)
def test_existing_names_are_literal_and_ranges_are_expanded(root, given, expected):
    found = {task.path: task.output for task in planned([root + given], "out/")}
    assert found == {root + path: f"out/{name}" for path, name in expected.items()}


def test_a_range_in_a_web_address_keeps_its_query():
    tasks = planned(["http://127.0.0.1:1/d/t-{9..10}.tar?download=1"], "out/")
    assert [(task.path, task.output) for task in tasks] == [
        (f"http://127.0.0.1:1/d/t-{n}.tar?download=1", f"out/t-{n}.tar") for n in (9, 10)
    ]
    with pytest.raises(ReadmeError, match="has more than 10,000,000 numbers"):
        planned(["t-{0..99999999999}.tar"], None)


@pytest.mark.parametrize("given", ["photos", "photos/*", "photos/**/*.jpg"])
def test_an_exclusion_matches_however_the_input_is_given(root, given):
    def kept(pattern):
        return [
            t.path.removeprefix(root) for t in planned([root + given], None, excluded=[pattern])
        ]

    assert kept(f"{root or './'}photos/private/") == [PHOTOS[0], PHOTOS[2]]
    assert kept("private") == PHOTOS[:1]
    assert kept("trip/private") == PHOTOS[:2]


def test_an_exclusion_does_not_match_the_folders_above_the_input(tmp_path):
    touch(tmp_path, "raw/in/a.jpg", "raw/in/[x]/b.jpg")
    plan = Plan(Request([str(tmp_path / "raw/in")], excluded=["raw", "*/raw/*", "[x]"]))
    assert [task.path for task in plan] == [str(tmp_path / "raw/in/a.jpg")]
    assert plan.exclusions.matched == {"[x]"}


def test_each_line_of_a_list_gets_a_task(s3):
    s3.fill("lines", {"full/a.jpg": b"1"})
    lines = [
        *(f"s3://{name}/" for name in ("lines/full", "lines/empty", "no-such-bucket")),
        f"{s3.url}/lines/",
        "nonesuch://a/",
        "simplecache::s3://lines/full/a.jpg",
    ]
    good, *bad = planned([], "out/", listed=map(Entry, lines))
    assert (good.output, good.error) == ("out/full/a.jpg", None)
    assert [task.path for task in bad] == lines[1:] and all(task.error for task in bad)


@pytest.mark.parametrize("ending", ["/", "/*.jpg", "/**/*.jpg"])
def test_a_folder_that_is_missing_from_a_range_is_an_error(root, ending):
    tasks = planned([f"{root}Shoot {{1..2}}{ending}"], "out/")
    assert {task.path: task.error for task in tasks} == {
        f"{root}Shoot 1": f"{root}Shoot 1 does not exist",
        f"{root}Shoot 2/b.jpg": None,
    }


@pytest.mark.parametrize("given", ["photos/*/*.jpg", "photos/**/*.jpg"])
def test_a_folder_that_a_pattern_cannot_read_is_an_error(tmp_path, monkeypatch, given):
    def scandir(folder, real=os.scandir):  # permissions would not stop root
        if os.path.normpath(folder) in ("photos/private", "photos/lost+found"):
            raise PermissionError(13, "Permission denied")
        return real(folder)

    def errors(**more):
        return [task.error for task in planned([given], "out/", **more) if task.error]

    touch(tmp_path, *PHOTOS, "photos/trip/d.jpg", "photos/lost+found/1")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "scandir", scandir)
    assert errors() == ["photos/private cannot be read: Permission denied"]
    assert errors(excluded=["private"]) == []


def test_an_exclusion_matches_a_url_that_has_a_query():
    urls = [f"http://127.0.0.1:1/a.{suffix}?sig=1" for suffix in ("jpg", "png")]
    tasks = planned([], None, listed=map(Entry, urls), excluded=["*.png"])
    assert [task.path for task in tasks] == urls[:1]
