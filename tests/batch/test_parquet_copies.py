"""Which of a Parquet file's values are pictures, and what its copy keeps."""

import datetime
import decimal
import io
import tracemalloc

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from readme_jax import ReadmeError
from readme_jax.batch.shards import Fields, open_shard, thrift

A, B, C = (b"\xff\xd8\xff" + letter for letter in (b"a", b"b", b"c"))  # as a JPEG starts
PICTURE = pa.struct({"bytes": pa.binary(), "path": pa.string()})


def parquet(table, **options):
    pq.write_table(pa.table(table), buffer := io.BytesIO(), **options)
    return buffer


def copied(source, *columns, **words):
    """Returns the members, and a copy in which each picture has `!` added to it."""
    shard = open_shard(source, "a.parquet", Fields(columns, tuple(words.items())))
    members = list(shard.members())
    with shard.copying(output := io.BytesIO()) as add:
        for member in members:
            add(member, member.data and member.data + b"!")
    return members, output


def names(members):
    return [member.name for member in members if member.is_picture]


def marked(value):
    """Returns a nested Python value as it should be in that copy."""
    if isinstance(value, dict):
        return {key: marked(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(marked, value))
    return value + b"!" if isinstance(value, bytes) else value


def picture(data):
    return {"bytes": data, "path": "a.jpg"}


LAYOUTS = {
    "large": (pa.large_binary(), [A, None, B], ["0", "1", "2"]),
    "view": (pa.binary_view(), [A, B], ["0", "1"]),
    "dictionary": (pa.dictionary(pa.int32(), pa.binary()), [A, B, A], ["0", "1", "2"]),
    "picture": (PICTURE, [picture(A), None, picture(None)], ["0", "1", "2"]),
    "nested": (pa.struct({"n": pa.int8(), "in": PICTURE}), [{"n": 1, "in": picture(A)}], ["0"]),
    "list": (
        pa.list_(PICTURE),
        [[picture(A), None, picture(B)], None, [], [picture(C)]],
        ["0/x/0", "0/x/1", "0/x/2", "3/x/0"],
    ),
    "large list": (pa.large_list(pa.binary()), [[], [A, B]], ["1/x/0", "1/x/1"]),
    "fixed list": (pa.list_(pa.binary(), 1), [[A], [B]], ["0/x/0", "1/x/0"]),
    "lists of lists": (pa.list_(pa.list_(pa.binary())), [[[], [A, B]]], ["0/x/1/0", "0/x/1/1"]),
    "list of structs": (
        pa.list_(pa.struct({"text": pa.string(), "image": PICTURE})),
        [[{"text": "t", "image": picture(A)}]],
        ["0/x/0"],
    ),
    "map": (pa.map_(pa.string(), pa.binary()), [[("k", A), ("l", B)]], ["0/x/0", "0/x/1"]),
    "pair": (
        pa.struct({"left": pa.binary(), "right": pa.list_(pa.binary())}),
        [{"left": A, "right": [B]}, {"left": C, "right": None}],
        ["0/x.left", "0/x.right/0", "1/x.left"],
    ),
}


@pytest.mark.parametrize("compliant", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_picture_is_replaced_at_any_depth(layout, compliant):
    kind, values, expected = LAYOUTS[layout]
    copies = 20  # so that a row group has several batches
    table = {"n": [{"a": 1, "b": [2]}] * copies * len(values), "x": pa.array(values * copies, kind)}
    source = parquet(table, row_group_size=18, use_compliant_nested_type=compliant)
    members, output = copied(source, "x")
    assert names(members)[: len(expected)] == expected
    assert len(set(names(members))) == copies * len(expected)
    before, after = pq.ParquetFile(source), pq.ParquetFile(output)
    assert after.read().to_pylist() == marked(before.read().to_pylist())
    assert after.schema.equals(before.schema) and after.num_row_groups == before.num_row_groups


def test_a_column_is_chosen_only_if_it_is_the_obvious_one():
    lists = {"pages": [[A]], "embedding": [{"packed": b"\1\2"}]}
    members, output = copied(parquet({"cover": [A]} | lists))
    (warning,) = [warning for member in members for warning in member.warnings]
    assert names(members) == ["0"] and "give --column cover --column pages" in warning
    assert pq.read_table(output).to_pydict() == {"cover": [A + b"!"]} | lists
    assert names(copied(parquet({"pages": [[A]]}))[0]) == ["0/pages/0"]
    members, _ = copied(parquet({"left": [A, B], "right": [B, C]}), "right", "left")
    assert names(members) == ["0/left", "0/right", "1/left", "1/right"]
    with pytest.raises(ReadmeError, match=r"\(pages, embedding.packed\); add --column"):
        copied(parquet(lists))
    with pytest.raises(ReadmeError, match="named page; it has pages"):
        copied(parquet(lists), "page")


def test_a_picture_in_a_later_row_group_gets_the_warning_too():
    source = parquet({"image": [A, A], "mask": [None, b"P5\n2 2\n255\n"]}, row_group_size=1)
    assert "column mask" in str([member.warnings for member in copied(source, "image")[0]])


def chunk_bytes(file, group, column):
    chunk = pq.ParquetFile(file).metadata.row_group(group).column(column)
    start = chunk.dictionary_page_offset or chunk.data_page_offset
    return file.getvalue()[start : start + chunk.total_compressed_size]


def footer_of(file):
    data = file.getvalue()
    return data[-8 - int.from_bytes(data[-8:-4], "little") : -8]


@pytest.mark.parametrize("compression", ["none", "snappy", "gzip", "brotli", "lz4", "zstd"])
def test_all_else_is_kept_byte_for_byte(compression):
    never = datetime.datetime(9999, 12, 31)
    table = pa.table(
        {
            "expires": [never, datetime.datetime(1, 1, 1)] * 20,
            "image": [A, B] * 20,
            "taken": pa.array(range(40), pa.timestamp("ns")),
            "price": [decimal.Decimal("1.50")] * 40,
        }
    )
    options = {"use_deprecated_int96_timestamps": True, "store_decimal_as_integer": True}
    with pq.ParquetWriter(
        source := io.BytesIO(), table.schema, compression=compression, **options
    ) as writer:
        writer.write_table(table, 20)
        writer.write_table(table[:0])
        writer.add_key_value_metadata({"lineage": "job 7"})
    _, output = copied(source)
    for group in range(3):
        for column in (0, 2, 3):
            assert chunk_bytes(output, group, column) == chunk_bytes(source, group, column)
    before, after = (pq.ParquetFile(f, coerce_int96_timestamp_unit="us") for f in (source, output))
    assert after.read()["expires"][0].as_py() == never
    assert after.metadata.metadata == before.metadata.metadata
    codecs = [file.metadata.row_group(0).column(1).compression for file in (before, after)]
    assert codecs[0] == codecs[1] and not after.metadata.row_group(0).column(0).has_offset_index


def test_the_page_index_and_bloom_filters_lead_to_their_data():
    table = {"image": [A, B] * 20, "n": range(40)}
    source = parquet(table, write_page_index=True, bloom_filter_options={"n": {"ndv": 40}})
    _, output = copied(source)

    def chunks(file):
        (group,) = thrift.read_struct(io.BytesIO(footer_of(file)))[4]
        return group[1]

    def struct_at(file, offset):
        file.seek(offset)
        return thrift.read_struct(file), file.tell() - offset

    first_rows = []
    for chunk in chunks(output):
        pages = struct_at(output, chunk[4])[0][1]
        for page in pages:  # a page's header gives the size of its data, in field 3
            header, header_bytes = struct_at(output, page[1])
            assert header_bytes + header[3] == page[2]
        first_rows.append([page[3] for page in pages])
    assert first_rows == [[0, 16, 32], [0]]
    old, new = chunks(source)[1], chunks(output)[1]
    assert struct_at(output, new[6]) == struct_at(source, old[6])  # the column index
    filters = [f.getvalue()[c[3][14] :][: c[3][15]] for f, c in ((source, old), (output, new))]
    assert filters[0] == filters[1]
    assert thrift.struct_bytes(thrift.read_struct(io.BytesIO(footer_of(source)))) == footer_of(
        source
    )


def test_a_row_group_is_never_whole_in_memory(tmp_path, random):
    row_bytes, rows = 1 << 20, 96
    table = pa.table({"image": [A + random.bytes(row_bytes) for _ in range(rows)]})
    pq.write_table(table, tmp_path / "a", use_dictionary=False, write_batch_size=1)
    del table
    baseline, most_in_arrow = pa.total_allocated_bytes(), 0
    tracemalloc.start()
    with open(tmp_path / "a", "rb") as source, open(tmp_path / "b", "w+b") as output:
        shard = open_shard(source, "a.parquet")
        with shard.copying(output) as add:
            for member in shard.members():
                add(member, member.data)
                most_in_arrow = max(most_in_arrow, pa.total_allocated_bytes() - baseline)
    most_in_python = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert most_in_arrow + most_in_python < 0.6 * rows * row_bytes
    assert pq.ParquetFile(tmp_path / "b").num_row_groups == 1


def test_captions_and_ids_come_from_the_same_row_and_list_index():
    table = {
        "pages": [[A, B, C], [A], [B]],
        "texts": [[" one\n", None], ["x " * 1001], ["three"]],
        "about": [{"order": 0}, {"order": 1}, None],
    }
    members, _ = copied(parquet(table), caption="texts", id="about.order")
    first, second, third, too_long, last = (each for each in members if each.is_picture)
    assert first.words == (("caption", "one"), ("id", "0"))
    assert second.words == third.words == (("id", "0"),)
    assert "2,001 characters" in too_long.problem and last.words == (("caption", "three"),)
    with pytest.raises(ReadmeError, match="named text for --caption-from; it has texts, about"):
        copied(parquet(table), caption="text")
    with pytest.raises(ReadmeError, match="a picture takes one caption"):
        copied(parquet({"image": [A], "texts": [["a", "b"]]}), caption="texts")
