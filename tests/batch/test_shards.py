import gzip
import io
import resource
import tarfile
from datetime import datetime
from types import SimpleNamespace
from unittest.mock import patch

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from folders import files_in, jpeg, planned, rows_of, start, statuses, tar, untar

from readme_jax import ExternalKey, ReadmeError
from readme_jax.batch.jobs import SignJob
from readme_jax.batch.shard_work import ShardWork
from readme_jax.batch.shards import open_shard
from readme_jax.batch.tasks import Task
from readme_jax.files import limits
from readme_jax.options import SignOptions

SAMPLES = {
    "0.jpg": jpeg(0),
    "0.txt": b"A cup",
    "1.cls": b"7",
    "1.jpg": b"\xff\xd8\xff broken",
    f"{'long/' * 30}é.jpg": jpeg(1),
    f"{'long/' * 30}é.json": b"{}",
}


@pytest.fixture
def sign(robust, tmp_path):
    """Signs the shard `a` into `out`, in this process."""

    def run(data, suffix=".tar", key=None, options=None, **settings):
        (tmp_path / f"a{suffix}").write_bytes(data)
        job = SignJob(
            key or str(robust.private), SignOptions(**{"threads": 1} | (options or {})), **settings
        )
        return rows_of(job, Task(str(tmp_path / f"a{suffix}"), str(tmp_path / f"out/a{suffix}")))

    return run


def parquet(table, **options):
    pq.write_table(table, buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def test_webdataset_loads_a_signed_shard_and_a_second_run_skips_it(command, robust, tmp_path):
    import webdataset

    (tmp_path / "a.tar").write_bytes(tar(SAMPLES))
    line = ["sign", "*.tar", "--out", "out/", "--key", robust.private, "--json", "--strip"]
    dry = command(*line, "--dry-run", "--records", "store")
    assert statuses(dry) == ["planned"] * 3 and files_in(tmp_path) == ["a.tar"]
    assert not (tmp_path / "store").exists()
    first = command(*line)
    assert (statuses(first), first.returncode) == (["signed", "error", "signed"], 2)
    assert [(row["path"], row["member"]) for row in first.records] == [
        ("a.tar", name) for name in SAMPLES if name.endswith(".jpg")
    ]
    assert "copied unchanged, with its metadata, since --strip" in first.records[1]["error"]
    assert first.records[0]["seconds"] > 0

    def load(path):
        return list(webdataset.WebDataset(str(tmp_path / path), shardshuffle=False))

    for old, new in zip(load("a.tar"), load("out/a.tar"), strict=True):
        changed = {name for name in old | new if old[name] != new[name]}
        assert changed - {"__url__", "__local_path__"} == (set() if "cls" in old else {"jpg"})
    with tarfile.open(tmp_path / "out/a.tar") as archive:
        headers = [(h.name, h.mtime, h.uname, h.mode) for h in archive]
    assert headers == [(name, 1234.5, "ada", 0o640) for name in SAMPLES]

    again = command(*line)
    assert (statuses(again), again.returncode) == (["skipped", "error", "skipped"], 2)
    for field in ("member", "mark_id", "error"):
        assert [row[field] for row in again.records] == [row[field] for row in first.records]
    found = command("verify", "out/a.tar", "--key", robust.public, "--json", "--map", "maps/")
    assert [row["verdict"] for row in found.records] == ["verified", "error", "verified"]
    assert (tmp_path / "maps/a.tar/0.jpg.png").exists()


def test_datasets_loads_a_signed_parquet_file(command, robust, tmp_path):
    import datasets

    features = datasets.Features(
        image=datasets.Image(),
        label=datasets.ClassLabel(names=["cup", "mug"]),
        tags=datasets.List(datasets.Value("string")),
    )
    images = [{"bytes": jpeg(n), "path": f"{n}.jpg"} for n in range(2)]
    columns = {"image": [images[0], None, images[1]], "label": [0, 1, 1], "tags": [["a"], [], None]}
    table = pa.table(columns, schema=features.arrow_schema)
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=2, compression="zstd")
    done = command("sign", "a.parquet", "--out", "b.parquet", "--key", robust.private, "--json")
    assert statuses(done) == ["signed", "error", "signed"]
    assert "a.parquet [1] is null" in done.stderr

    output = pq.ParquetFile(tmp_path / "b.parquet")
    assert output.schema_arrow.equals(pq.read_schema(tmp_path / "a.parquet"), check_metadata=True)
    assert output.num_row_groups == 2
    assert output.metadata.row_group(0).column(0).compression == "ZSTD"
    assert output.read().drop_columns("image") == table.drop_columns("image")
    assert [cell and cell["path"] for cell in output.read()["image"].to_pylist()][2] == "1.jpg"
    loaded = datasets.Dataset.from_parquet(str(tmp_path / "b.parquet"), cache_dir=tmp_path / "hf")
    assert loaded.features == features and list(loaded["label"]) == [0, 1, 1]
    assert [row["image"] and robust.verify(row["image"]).mark_id for row in loaded] == [
        row["mark_id"] for row in done.records
    ]


def test_the_column_must_be_plain_or_named(sign, tmp_path):
    table = pa.table({"photo": pa.array([jpeg()], pa.large_binary()), "mask": [b"\1"], "id": [1]})
    for column, cause in ((None, "(photo, mask); add --column"), ("id", "named id")):
        assert cause in sign(parquet(table), ".parquet", column=column)[0].error
    assert sign(parquet(table), ".parquet", column="photo")[0].status == "signed"
    assert pq.read_table(tmp_path / "out/a.parquet").drop_columns("photo") == table.drop(["photo"])
    assert "already exists" in sign(parquet(table), ".parquet", column="mask")[0].error


def test_odd_members_get_a_clear_result_and_stay_in_the_shard(sign, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", len(jpeg()) + 10)
    members = {
        "../x.jpg": jpeg(),
        "soft.jpg": {"type": tarfile.SYMTYPE, "linkname": "../../elsewhere.jpg"},
        "hard.jpg": {"type": tarfile.LNKTYPE, "linkname": "../x.jpg"},
        "pipe.jpg": {"type": tarfile.FIFOTYPE},
        "huge.jpg": jpeg() + bytes(99),
        "empty.jpg": b"",
        "folder.jpg": {"type": tarfile.DIRTYPE},
        "._x.jpg": b"attributes",
        "x.mask.png": b"excluded",
    }
    signed, *rest = sign(tar(members), excluded=("*.mask.png",))
    assert signed.status == "signed" and "would lead out" in signed.notices[-1]
    causes = ["is a link to ../../", "is a link to", "not a regular file", "the limit is", "empty"]
    for row, cause in zip(rest, causes, strict=True):
        assert cause in row.error and row.error.endswith("copied unchanged")
    before, after = untar(tar(members)), untar((tmp_path / "out/a.tar").read_bytes())
    assert list(after) == list(before)
    assert [name for name in before if before[name] != after[name]] == ["../x.jpg"]
    assert "these options" in sign(tar(members))[0].error
    assert [name for name in files_in(tmp_path) if "receipts" not in name] == ["a.tar", "out/a.tar"]


WHOLE = tar({"0.txt": b"text", "1.jpg": jpeg()})


@pytest.mark.parametrize(
    ("data", "suffix", "cause"),
    [
        (WHOLE[:9000], ".tar", "is cut short, within 1.jpg"),
        (WHOLE[:2048], ".tar", "is cut short or damaged, after 0.txt"),  # between two members
        (WHOLE[:2048] + b"!" + WHOLE[2049:], ".tar", "damaged, after 0.txt"),
        (WHOLE + WHOLE, ".tar", "damaged, after 1.jpg"),  # no reader would see the second
        (gzip.compress(WHOLE), ".tar", "is compressed"),
        (b"", ".tar", "is not a tar file"),
        (tar({"0.txt": b"text"}), ".tar", "holds no pictures"),
        (parquet(pa.table({"a": [jpeg()]}))[:-20], ".parquet", "is cut short"),
        (parquet(pa.table({"a": [1]})), ".parquet", "has no column of bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_shard_gets_one_error_and_no_output(sign, tmp_path, data, suffix, cause):
    (row,) = sign(data, suffix)
    assert cause in row.error and row.member is None
    assert files_in(tmp_path) == [f"a{suffix}"]


@pytest.mark.parametrize("name", ["long/" * 30, "long/" * 30 + "0.jpg"])
def test_a_member_keeps_the_name_that_it_is_read_by(sign, tmp_path, name):
    header, other = tarfile.TarInfo(name), tarfile.TarInfo("other/" * 30 + "1.jpg")
    header.size = other.size = len(jpeg())
    long_name = header.tobuf(tarfile.GNU_FORMAT)[: -tarfile.BLOCKSIZE]
    data = long_name + other.tobuf() + jpeg() + bytes(-len(jpeg()) % 512) + tar({"2.jpg": jpeg()})
    assert {row.status for row in sign(data)} == {"signed"}
    assert list(untar((tmp_path / "out/a.tar").read_bytes())) == list(untar(data))


def test_a_header_cannot_claim_the_memory():
    header = tarfile.TarInfo("x")
    header.type, header.size = tarfile.XHDTYPE, 8**11 - 1
    with pytest.raises(ReadmeError, match="a header claims"):
        open_shard(io.BytesIO(header.tobuf() + bytes(1024)), "a.tar")


@pytest.mark.parametrize("options", [{}, {"c2pa": True}], ids=str)
def test_a_key_that_fails_abandons_the_shard(sign, robust, tmp_path, options):
    patience = [0]

    def flaky(data):
        patience[0] -= 1
        if patience[0] < 0:
            raise TimeoutError("timed out")
        return robust.key.sign(data)

    key = ExternalKey(robust.key.public_key(), flaky)
    patience[0] = 99
    job = SignJob(key, SignOptions(**{"threads": 1} | options))
    job.load()
    before = patience[0]
    assert job.work(Task("a", data=jpeg())).data
    patience[0] = 2 * (before - patience[0]) - 1  # so the last signature of the second one fails
    (tmp_path / "a.tar").write_bytes(tar({"0.jpg": jpeg(), "1.jpg": jpeg()}))
    task = Task(str(tmp_path / "a.tar"), str(tmp_path / "out/a.tar"))
    (row,) = rows_of(job, task)
    assert "is left for the next run: the key did not sign: timed out" in row.error
    assert files_in(tmp_path) == ["a.tar"]
    patience[0] = 99
    assert [row.status for row in rows_of(job, task)] == ["signed"] * 2


def test_a_shard_is_done_only_while_its_records_are_there(sign, tmp_path):
    data, options = tar({"0.jpg": jpeg()}), {"records": tmp_path / "store"}
    (first,), (again,) = sign(data, options=options), sign(data, options=options)
    assert (again.status, again.record) == ("skipped", first.record)
    assert "these options" in sign(data, options=options | {"quality": 90})[0].error
    first.record.unlink()
    assert "the record of 0.jpg is not in" in sign(data, options=options)[0].error
    for name in "0123456789abcdef":  # files, where the store needs folders
        for other in "0123456789abcdef":
            if (path := tmp_path / "store" / (name + other)).is_dir():
                path.rmdir()
            path.touch()
    assert "is left for the next run" in sign(data, options=options, force=True)[0].error


def test_after_a_full_disk_and_a_kill_a_second_run_finishes(command, robust, tmp_path):
    for name, count in (("a", 1), ("b", 8), ("c", 1)):
        (tmp_path / f"{name}.tar").write_bytes(tar({f"{n}.jpg": jpeg(n) for n in range(count)}))
    line = ["sign", "*.tar", "--out", "out", "--key", robust.private, "--json"]
    limit = 4 * len(jpeg()) + 20_000
    full = command(
        *line,
        *("--exclude", "c.tar"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
        env={"PYTHONDONTWRITEBYTECODE": "1"},
    )
    assert statuses(full) == ["signed", "error"] and "cannot write out/b.tar" in full.stderr
    first = (tmp_path / "out/a.tar").read_bytes()
    with start(tmp_path, "--key", robust.private, source="*.tar") as process:
        assert "skipped" in process.stdout.readline()
        process.kill()
        process.communicate(timeout=120)
    done = command(*line)
    assert done.returncode == 0 and len(done.records) == 10 and statuses(done)[0] == "skipped"
    assert (tmp_path / "out/a.tar").read_bytes() == first
    shards = [name for name in files_in(tmp_path / "out") if "receipts" not in name]
    assert shards == ["a.tar", "b.tar", "c.tar"]
    assert all(map(robust.verify, untar((tmp_path / "out/b.tar").read_bytes()).values()))


def test_a_shard_is_opened_only_when_named_and_keeps_its_kind(tmp_path):
    (shard := tmp_path / "a.tar").touch()
    with pytest.raises(ReadmeError, match="is opened only if it is named"):
        planned([str(tmp_path)], None)
    with pytest.raises(ReadmeError, match=r"goes to a \.tar file"):
        planned([str(shard)], "a.jpg")
    with pytest.raises(ReadmeError, match="--format cannot apply"):
        planned([str(shard)], "out/", "PNG")
    for spelling in (f"{tmp_path}/", f"file://{tmp_path}/./a.tar", f"LOCAL://{tmp_path}/"):
        assert "is an input" in planned([str(shard)], spelling)[0].error


@pytest.mark.parametrize("error", [MemoryError, RuntimeError("can't start new thread")], ids=repr)
def test_a_failure_of_our_own_leaves_the_shard_for_the_next_run(sign, tmp_path, error):
    data = tar({"0.jpg": jpeg()})
    step = "files.codec.as_shown" if error is MemoryError else "signer.psnr"
    with patch(f"readme_jax.{step}", side_effect=error):
        (row,) = sign(data)
    assert "is left for the next run" in row.error and files_in(tmp_path) == ["a.tar"]
    assert [row.status for row in sign(data)] == ["signed"]


def test_several_columns_are_signed_with_each_rows_caption_and_id(command, robust, tmp_path):
    picture = {"bytes": jpeg(), "path": "a.jpg"}
    columns = {"cover": [picture], "pages": [[picture] * 2], "mask": [jpeg()]}
    pq.write_table(pa.table(columns | {"text": ["A cup"], "order": [17]}), tmp_path / "a.parquet")
    chosen = ("--column", "cover", "--column", "pages", "--json", "--jobs", 1)
    line = ("sign", "a.parquet", "--out", "out/", "--key", robust.private, *chosen)
    words = ("--id-from", "text", "--id-from", "order", "--caption-from", "text")
    assert "--caption-from needs --c2pa or --records" in command(*line, *words).stderr
    done = command(*line, *words, "--c2pa")
    assert done.returncode == 0 and "column mask holds pictures" in done.records[0]["notices"][-1]
    assert "--id-from was given more than once, and only the last counts" in done.stderr
    assert "--column was" not in done.stderr
    found = command("verify", "out/a.parquet", "--key", robust.public, *chosen)
    assert [row["member"] for row in found.records] == ["0/cover", "0/pages/0", "0/pages/1"]
    assert [row["mark_id"] for row in found.records] == [row["mark_id"] for row in done.records]
    assert {(r["record"]["caption"], r["record"]["id"]) for r in found.records} == {("A cup", "17")}
    assert found.returncode == 0 and "column mask holds pictures" in found.stderr


def test_a_tars_own_words_are_signed_and_count_in_its_receipt(sign, robust, tmp_path):
    data = tar({"0.jpg": jpeg(), "0.txt": b"A cup\n", "1.jpg": jpeg()})
    options = {"c2pa": True, "caption": "Untitled"}
    _, bare = sign(data, options=options, caption_from="txt")
    assert "no caption of its own" in bare.notices[-1]
    output = untar((tmp_path / "out/a.tar").read_bytes())
    captions = [robust.verify(output[name]).record.caption for name in ("0.jpg", "1.jpg")]
    assert captions == ["A cup", "Untitled"]
    assert sign(data, options=options, caption_from="txt")[0].status == "skipped"
    assert "these options" in sign(data, options=options)[0].error


def test_a_picture_in_another_format_is_an_error_unless_excluded(sign):
    data = tar({"0.jpg": jpeg(), "1.ppm": b"P6\n1 1\n255\n...", "2.tga": b""})
    signed, unsigned = sign(data, excluded=("*.tga",))
    assert signed.status == "signed" and "[1.ppm] is a picture in Netpbm format" in unsigned.error
    assert [row.status for row in sign(data, excluded=("*.tga",))] == ["skipped", "error"]
    assert [row.status for row in sign(data, excluded=("*.tga", "*.ppm"))] == ["skipped"]


@pytest.mark.parametrize("pages", [[], [[], None]], ids=["no rows", "empty lists"])
def test_a_parquet_file_with_no_pictures_is_copied(sign, tmp_path, pages):
    table = pa.table({"pages": pa.array(pages, pa.list_(pa.binary()) if pages else pa.null())})
    for _ in range(2):
        assert sign(parquet(table), ".parquet") == []
        assert pq.read_table(tmp_path / "out/a.parquet").equals(table)


def test_the_faults_of_a_shard_that_the_release_signed_are_found():
    def faults(suffix, source, output, **settings):
        job = SignJob("key", SignOptions(), **settings)
        work = ShardWork(SimpleNamespace(job=job), 1, lambda: None)
        return work.left_undone(Task(f"a{suffix}"), io.BytesIO(source), io.BytesIO(output))

    source = tar({"a.jpg": jpeg(), "b.ppm": b"", "c.tga": b""})
    unsigned, renamed = faults(".tar", source, tar({"1/a.jpg": jpeg(), "b.ppm": b"", "c.tga": b""}))
    assert "(b.ppm and 1 more)" in unsigned and "were changed (a.jpg)" in renamed
    assert faults(".tar", source, source, excluded=("b.*", "c.*")) == []

    table = pa.table({"cover": [jpeg()], "pages": [[jpeg()]], "ends": [datetime(9999, 12, 31)]})
    int96 = {"use_deprecated_int96_timestamps": True}
    with pq.ParquetWriter(file := io.BytesIO(), table.schema, write_page_index=True, **int96) as w:
        w.write_table(table)
        w.add_key_value_metadata({"lineage": "job 7"})
    # The release read the table and wrote it again.
    rewritten = parquet(pq.ParquetFile(file).read().replace_schema_metadata(), **int96)
    causes = ["--column cover --column pages", "dates in ends", "lost metadata", "page index"]
    for cause, fault in zip(causes, faults(".parquet", file.getvalue(), rewritten), strict=True):
        assert cause in fault and "--force" in fault
    assert faults(".parquet", rewritten, rewritten, column=("cover", "pages")) == []
