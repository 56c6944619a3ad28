"""The arguments of `records`."""

from typing import TYPE_CHECKING

import click

from readme_jax.cli import terminal

if TYPE_CHECKING:
    from readme_jax.records.store import Store


@click.group(short_help="Look after a folder of records.", no_args_is_help=False)
def records() -> None:
    """Look after a folder of records, as `sign --records DIR` makes.

    \b
    Examples:
      readme-jax records index store/
      readme-jax records remove store/ d870db3bf47253daed306c20edfc8d73
    """


@records.command(short_help="Rebuild the index from the records.")
@click.argument("folder", metavar="DIR")
def index(folder: str) -> int:
    """Rebuild the index from the records, as after merging two folders.

    Exits with 1 if any record is damaged.

    \b
    Example:
      readme-jax records index store/
    """
    count, damaged = _store(folder).rebuild_index()
    for path in damaged:
        terminal.complain(f"{path} is damaged, or is not the record that its name says")
    print(f"indexed  {count:,} record{'s' * (count != 1)}")
    return int(bool(damaged))


@records.command(short_help="Withdraw records.")
@click.argument("folder", metavar="DIR")
@click.argument("mark_ids", metavar="MARK_ID...", nargs=-1, required=True)
def remove(folder: str, mark_ids: tuple[str, ...]) -> int:
    """Withdraw records, and with them the store's copies of those pictures.

    A MARK_ID is as `sign --json` or `verify --json` gave it.

    \b
    Example:
      readme-jax records remove store/ d870db3bf47253daed306c20edfc8d73
    """
    wanted = list(dict.fromkeys(map(_canonical, mark_ids)))
    _store(folder).remove(wanted)
    for mark_id in wanted:
        print(f"removed  {mark_id}")
    return 0


def _canonical(mark_id: str) -> str:
    """Anything but an id keeps its case, by which a key's text is known and withheld."""
    return mark_id.lower() if len(mark_id) == 32 else mark_id


def _store(folder: str) -> "Store":
    from readme_jax.records.places import path_text
    from readme_jax.records.store import Store

    return Store(path_text("records", folder))
