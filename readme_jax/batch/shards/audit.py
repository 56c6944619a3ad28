"""Finding what version 0.3 and earlier got wrong in a shard that they reported as finished.

Each fault is worded as the rest of a sentence about the shard, and says what to do about it.
"""

from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

from readme_jax.batch.shards import Fields
from readme_jax.batch.shards.tar import TarShard

# pyarrow regenerates this entry of a Parquet footer's metadata, so comparisons ignore it.
ARROW_SCHEMA_KEY = b"ARROW:schema"
SIGN_AGAIN = "sign it again with --force"


def tar_faults(
    source: BinaryIO, output: BinaryIO, is_excluded: Callable[[str], object]
) -> Iterator[str]:
    """Yields the faults of a signed tar: pictures that it passed over, and changed names."""
    before, after = (TarShard(file, Fields()).members() for file in (source, output))
    unsigned, renamed = [], []
    for old, new in zip(before, after, strict=False):
        if old.is_other_format and not is_excluded(old.name):
            unsigned.append(old.name)
        if new.name != old.name:
            renamed.append(old.name)
    if unsigned:
        yield (
            f"it holds unsigned pictures in formats that cannot be signed ({_some(unsigned)}); "
            f"--exclude them, or convert them and {SIGN_AGAIN}"
        )
    if renamed:
        yield f"the names of its pictures were changed ({_some(renamed)}); {SIGN_AGAIN}"


def parquet_faults(source: BinaryIO, output: BinaryIO, fields: Fields) -> Iterator[str]:
    """Yields the faults of a signed Parquet file: unsigned columns, changed dates, lost parts."""
    # Imported here, since a tar needs no pyarrow.
    from readme_jax.batch.shards.parquet import ParquetShard, open_parquet, refusing_damage

    shard = ParquetShard(source, fields)
    if others := shard.other_picture_columns():
        names = ", ".join(column.name for column in others)
        yield f"the pictures in {names} are unsigned; {SIGN_AGAIN} {shard.flags_adding(others)}"
    # INT96 times are read as milliseconds, because as nanoseconds they overflow after 2262.
    before, after = (open_parquet(f, coerce_int96_timestamp_unit="ms") for f in (source, output))
    with refusing_damage():
        if changed := _changed_dates(before, after):
            yield f"dates in {', '.join(changed)} were changed; {SIGN_AGAIN}"
        if not _metadata(before).items() <= _metadata(after).items():
            yield f"its footer lost metadata; {SIGN_AGAIN}"
        if _has_page_index(before) and not _has_page_index(after):
            yield f"it lost its page index; {SIGN_AGAIN}"


def _some(names: list[str]) -> str:
    return names[0] + (f" and {len(names) - 1:,} more" if len(names) > 1 else "")


def _changed_dates(before: Any, after: Any) -> list[str]:
    """Returns the paths of the INT96 columns whose values differ between two `ParquetFile`s."""
    paths = [column.path for column in before.schema if column.physical_type == "INT96"]
    return [path for path in paths if before.read([path]).columns != after.read([path]).columns]


def _metadata(parquet: Any) -> dict[bytes, bytes]:
    entries = parquet.metadata.metadata or {}
    return {key: value for key, value in entries.items() if key != ARROW_SCHEMA_KEY}


def _has_page_index(parquet: Any) -> bool:
    metadata = parquet.metadata
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    return any(group.column(0).has_offset_index for group in groups)
