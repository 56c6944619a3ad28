"""The arguments of `records`."""

from typing import TYPE_CHECKING, Annotated

import typer

from readme_jax.cli import terminal

if TYPE_CHECKING:
    from readme_jax.records.store import Store

app = typer.Typer(help="Look after a folder of records.", rich_markup_mode=None)
Folder = Annotated[str, typer.Argument(metavar="DIR", help="The folder given to sign --records.")]


@app.command()
def index(folder: Folder) -> int:
    """Rebuild the index from the records, as after merging two folders.

    Exits with 1 if any record is damaged.
    """
    count, damaged = _store(folder).rebuild_index()
    for path in damaged:
        terminal.complain(f"{path} is damaged, or is not the record that its name says")
    print(f"indexed  {count:,} record{'s' * (count != 1)}")
    return int(bool(damaged))


@app.command()
def remove(
    folder: Folder,
    mark_ids: Annotated[
        list[str],
        typer.Argument(metavar="MARK_ID", help="As sign --json or verify --json gave it."),
    ],
) -> int:
    """Withdraw records, and with them the store's copies of those pictures."""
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
