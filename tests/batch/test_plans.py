import shutil

from conftest import ROOT
from folders import jpeg, planned, statuses, touch
from pictures import photo

from readme_jax.batch.plan import Plan, Request
from readme_jax.batch.search import Omission

VECTORS = ROOT / "tests/vectors"


def outcomes(done, field):
    return {record["path"]: record[field] for record in done.records}


def test_originals_in_the_output_folder_are_signed_and_never_replaced(command, robust, tmp_path):
    (tmp_path / "d/sub").mkdir(parents=True)
    for index, name in enumerate(("a.jpg", "b.jpg", "sub/a.jpg")):
        photo(size=(400 + index, 300)).save(tmp_path / "d" / name)
    original = (tmp_path / "d/sub/a.jpg").read_bytes()
    line = ["sign", "d", "--out", "d/sub", "--key", robust.private, "--force", "--json"]
    expected = {"d/a.jpg": "error", "d/b.jpg": "signed", "d/sub/a.jpg": "signed"}
    done = command(*line)
    assert outcomes(done, "status") == expected and "d/sub/a.jpg is an input" in done.stderr
    assert statuses(command(*line)) == ["error", "skipped", "skipped"]
    assert outcomes(command(*line, "--strip"), "status") == expected  # our own are replaced
    assert (tmp_path / "d/sub/a.jpg").read_bytes() == original


def test_pictures_in_the_map_folder_are_verified(command, robust, signed_small, tmp_path):
    (tmp_path / "d/sub").mkdir(parents=True)
    for name in ("a.png", "b.png"):
        signed_small.save(tmp_path / "d" / name)
    photo().save(tmp_path / "d/sub/a.png")
    original = (tmp_path / "d/sub/a.png").read_bytes()
    line = ["verify", "d", "--map", "d/sub", "--key", robust.public, "--quick", "--force", "--json"]
    expected = {"d/a.png": "verified", "d/b.png": "verified", "d/sub/a.png": "no_signature"}
    for _ in range(2):  # the second run must not take the first's map for a picture
        done = command(*line)
        assert outcomes(done, "verdict") == expected and done.returncode == 2
        assert [record["map"] for record in done.records] == [None, "d/sub/b.png", None]
    assert (tmp_path / "d/sub/a.png").read_bytes() == original


def test_the_first_releases_job_resumes_inside_its_input(command, tmp_path):
    shutil.copytree(VECTORS / "batch/in", tmp_path / "d")
    shutil.copytree(VECTORS / "batch/out", tmp_path / "d/out")
    line = ["sign", "d", "--out", "d/out", "--key", VECTORS / "locked.key", "--json"]
    done = command(*line, env={"README_JAX_PASSPHRASE": "open sesame"})
    assert outcomes(done, "status") == {"d/a.jpg": "skipped"}


def test_an_output_folder_that_is_reached_by_a_link_is_guarded(tmp_path):
    for name in ("d", "elsewhere"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "a.jpg").touch()
    (tmp_path / "d/link").symlink_to(tmp_path / "elsewhere")
    folders = [str(tmp_path / "d")], str(tmp_path / "elsewhere")
    first, second = planned(*folders)
    assert "is an input" in first.error and second.path.endswith("d/link/a.jpg")
    assert [task.error for task in planned(*folders, wrote=lambda path, task: True)] == [None]


def test_earlier_outputs_are_inputs_when_their_folder_is_named(tmp_path):
    (tmp_path / "old").mkdir()
    (tmp_path / "old/a.jpg").touch()
    assert planned([str(tmp_path / "old")], str(tmp_path), wrote=lambda path, task: True)


def test_what_cannot_be_signed_is_named(command, robust, tmp_path):
    (tmp_path / "d/.thumbnails").mkdir(parents=True)
    small = photo(size=(400, 300))
    for name, kind in (("a.gif", "GIF"), ("b.bmp", "BMP"), ("c", "GIF"), (".d.jpg", "JPEG")):
        small.save(tmp_path / "d" / name, kind)
    done = command("sign", "d", "--out", "out", "--key", robust.private, "--json")
    assert statuses(done)[:2] == ["error"] * 2 and "d/c" in done.stderr
    assert "hidden, so passed over: d/.d.jpg and 1 more" in done.stderr


def test_two_inputs_never_get_one_name(tmp_path):
    for name in ("a.jpg", "A.png", "b.jpg"):
        (tmp_path / name).touch()
    tasks = planned([str(tmp_path)], str(tmp_path / "out"), "WebP")
    assert ["would both be" in (task.error or "") for task in tasks] == [True, True, False]


def test_an_output_never_replaces_another_input(tmp_path):
    (tmp_path / "sub").mkdir()
    for name in ("sub/a.jpg", "a.png"):
        (tmp_path / name).touch()
    tasks = planned([str(tmp_path / "sub/a.jpg"), str(tmp_path / "a.png")], str(tmp_path), "PNG")
    assert all("is an input" in task.error for task in tasks)


def test_the_search_goes_by_content_and_ends_on_a_loop(tmp_path):
    photo().save(tmp_path / "download", "JPEG")
    photo().save(tmp_path / "raw.NEF", "TIFF")
    (tmp_path / "._download.jpg").touch()
    (tmp_path / "loop").symlink_to(tmp_path)
    found = Plan(Request([str(tmp_path)]))
    assert ([task.path for task in found], found.omissions.first[Omission.NOT_A_PICTURE]) == (
        [str(tmp_path / "download")],
        str(tmp_path / "raw.NEF"),
    )


def test_a_real_folder_keeps_its_name_and_a_link_to_it_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    touch(tmp_path, "in/2025-trip/day/a.jpg", "elsewhere/b.jpg")
    (tmp_path / "in/0-latest").symlink_to("2025-trip/day")
    (tmp_path / "in/1-other").symlink_to("../elsewhere")
    found = Plan(Request(["in"], "out"))
    assert [task.output for task in found] == ["out/2025-trip/day/a.jpg", "out/1-other/b.jpg"]
    assert found.omissions.first[Omission.REPEATED] == "in/0-latest"


def test_a_missing_disk_is_an_error_and_all_that_is_left_out_is_named(command, robust, tmp_path):
    touch(tmp_path / "in", "@eaDir/a.jpg/thumb.jpg", "#recycle/a.jpg", "x/drafts/a.jpg", "b.png")
    (tmp_path / "in/a.jpg").write_bytes(jpeg())
    (tmp_path / "in/archive").symlink_to(tmp_path / "unplugged")
    excluded = ["--exclude", "x/drafts/", "--exclude", "*.png"]
    done = command("sign", "in", "--out", "out", "--key", robust.private, "--json", *excluded)
    assert outcomes(done, "status") == {"in/a.jpg": "signed", "in/archive": "error"}
    assert done.returncode == 2 and "unplugged, which is missing" in done.stderr
    assert "a system's own folder, so passed over: in/#recycle and 1 more" in done.stderr
    assert "excluded, so passed over: in/b.png and 1 more" in done.stderr


def test_a_pattern_is_expanded_unless_it_is_a_files_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    touch(tmp_path, "in/a.jpg", "in/[a].jpg", "in/sub/a.jpg", "in/c.png")

    def outputs(given):
        return [task.output for task in planned([given], "out/")]

    assert outputs("in/*.jpg") == ["out/[a].jpg", "out/a.jpg"]
    assert outputs("in/**/a.jpg") == ["out/a.jpg", "out/sub/a.jpg"]
    assert outputs("in/[a].jpg") == ["out/[a].jpg"]
