import json
import os
import tracemalloc
from collections import Counter

import pytest
from folders import assert_all_signed, fill, planned, start, touch

from readme_jax import ReadmeError, Verifier
from readme_jax.batch import plan, scratch
from readme_jax.batch.lists import Entry
from readme_jax.batch.outputs import Part
from readme_jax.batch.plan import Plan, Request


@pytest.fixture(autouse=True)
def small_groups(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plan, "MIN_GROUP_TASKS", 1)
    monkeypatch.setattr(scratch, "MAX_NAMES_IN_MEMORY", 3)


def test_a_trees_first_task_comes_before_the_rest_is_searched(tmp_path):
    touch(tmp_path, "in/a/1.jpg", "in/b/1.jpg", "in/c/1.jpg")
    tree = Plan(Request(["in"], "out"))
    tasks = iter(tree)
    assert next(tasks).path == "in/a/1.jpg" and tree.total is None
    touch(tmp_path, "in/c/2.jpg")
    assert [task.path for task in tasks] == ["in/b/1.jpg", "in/c/1.jpg", "in/c/2.jpg"]
    assert tree.total == 4


def test_a_folder_that_is_sorted_on_disk_keeps_its_order_and_its_names(tmp_path):
    names = ["b.jpg", "a.jpg", "é.jpg", os.fsdecode(b"\xff.jpg"), "写.jpg", "B2.jpg"]
    touch(tmp_path / "in", *names)
    assert [task.path for task in planned(["in"], "out")] == [f"in/{n}" for n in sorted(names)]


def test_a_long_list_is_not_held_in_memory():
    tracemalloc.start()
    listed = (Entry(f"in/{number}.jpg") for number in range(5000))
    count = sum(1 for _ in Plan(Request([], "out", listed=listed)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 5000 and peak < 20 * count


def test_a_fault_at_the_end_of_a_list_comes_before_any_task():
    def listed():
        yield from (Entry("a.jpg"), Entry("b/c.jpg"))
        raise ReadmeError("line 3")

    with pytest.raises(ReadmeError, match="line 3"):
        Plan(Request([], "out", listed=listed()))


def test_folders_whose_names_clash_are_checked_together(tmp_path):
    touch(tmp_path / "in", "Trip/a.jpg", "other/a.jpg", "trip/a.jpg", "trip/b.jpg")
    clashing = [task.path for task in planned(["in"], "out") if task.error]
    assert clashing == ["in/Trip/a.jpg", "in/trip/a.jpg"]


def test_force_never_replaces_an_input_that_is_found_later(tmp_path):
    touch(tmp_path, "in/a/1.jpg", "in/b/1.jpg", "in/z/1.jpg", "out/a/1.jpg")
    (tmp_path / "in/z/link.jpg").symlink_to(tmp_path / "out/a/1.jpg")
    assert "out/a/1.jpg is an input" in planned(["in"], "out", force=True)[0].error


def test_shares_divide_the_inputs_and_agree_on_a_clash(tmp_path):
    touch(tmp_path / "in", *(f"{n % 5}/{n}.jpg" for n in range(40)), "x.jpg", "X.png")
    shares = [planned(["in"], "out", "WebP", part=Part(n, 4)) for n in range(4)]
    errors = Counter((task.path, bool(task.error)) for share in shares for task in share)
    assert len(errors) == errors.total() == 42 and all(shares)
    assert {path for path, failed in errors if failed} == {"in/x.jpg", "in/X.png"}


def test_a_picture_is_in_the_same_share_for_signing_and_verifying(tmp_path):
    for folder in ("in", "signed"):
        touch(tmp_path / folder, *(f"sub/{n}.jpg" for n in range(8)))

    def share(folder, out, **more):
        return [os.path.basename(t.path) for t in planned([folder], out, part=Part(0, 2), **more)]

    expected = share("in", "out")
    assert expected == share("signed", None) == share("signed", "maps", verifying=True)
    # The hash must never change, as shares of one batch may be run by different versions.
    assert expected == ["2.jpg"]


def test_shares_that_run_at_once_sign_each_input_once(command, robust, tmp_path):
    fill(tmp_path / "in", 6)
    line = ["--key", robust.private, "--records", "store", "--jobs", 1, "--exclude", "*.gif"]
    running = [start(tmp_path, *line, "--part", f"{n}/3") for n in range(3)]
    printed = [process.communicate(timeout=240) for process in running]
    assert [process.returncode for process in running] == [0] * 3, printed
    rows = [json.loads(each) for output, _ in printed for each in output.splitlines()]
    assert Counter(row["status"] for row in rows) == {"signed": 6}
    assert "--exclude *.gif matches nothing" in printed[0][1]
    assert_all_signed(robust, tmp_path, 6)
    verify = Verifier(robust.public, records=tmp_path / "store", threads=1).verify
    assert {verify(tmp_path / row["output"]).basis for row in rows} == {"exact"}
    assert "with I from 0 to" in command("sign", "in", *line, "--out", "o", "--part", "3/3").stderr
