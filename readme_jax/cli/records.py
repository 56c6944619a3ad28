"""The arguments of `records`."""

import click

from readme_jax.cli import terminal

index_option = click.option(
    "--index",
    "index_file",
    metavar="FILE",
    help="The landmark index, if it is not landmarks.sqlite in the store's folder.",
)


@click.group(short_help="Look after a store of records.", no_args_is_help=False)
def records() -> None:
    """Look after a store of records, as `sign --records` makes.

    \b
    Examples:
      readme-jax records index store/
      readme-jax records index s3://photos/records/ --index landmarks.sqlite
      readme-jax records remove store/ d870db3bf47253daed306c20edfc8d73
    """


@records.command(short_help="Index the records, so that crops can be traced.")
@click.argument("store", metavar="STORE")
@index_option
def index(store: str, index_file: str | None) -> int:
    """Bring the store's fingerprints and its landmark index up to date.

    Run it after signing, so that `verify` can trace crops and other pieces, and after merging two
    stores. Only new records are added to the landmark index, and it can be interrupted. Exits with
    1 if any record is damaged.

    \b
    Example:
      readme-jax records index store/
    """
    from readme_jax.tracing.indexing import update_indexes

    done = update_indexes(store, index_file, terminal.progress)
    for path in done.damaged:
        terminal.complain(f"{path} is damaged, or is not the record that its name says")
    print(f"indexed  {done.records:,} record{'s' * (done.records != 1)}")
    if done.index is None:
        terminal.complain("no landmark index was made; to trace a store at a URL, give --index")
    return int(bool(done.damaged))


@records.command(short_help="Withdraw records.")
@click.argument("store", metavar="STORE")
@click.argument("mark_ids", metavar="MARK_ID...", nargs=-1, required=True)
@index_option
def remove(store: str, mark_ids: tuple[str, ...], index_file: str | None) -> int:
    """Withdraw records, and with them the store's copies and landmarks of those pictures.

    A MARK_ID is as `sign --json` or `verify --json` gave it.

    \b
    Example:
      readme-jax records remove store/ d870db3bf47253daed306c20edfc8d73
    """
    from readme_jax.tracing.indexing import remove_records

    wanted = list(dict.fromkeys(map(_canonical, mark_ids)))
    remove_records(store, wanted, index_file)
    for mark_id in wanted:
        print(f"removed  {mark_id}")
    return 0


def _canonical(mark_id: str) -> str:
    """Returns a 32-digit id in lower case, and any other text unchanged.

    Other text may be a private key that was pasted by mistake. In lower case it would no longer be
    recognised as a key, and so an error message would print it.
    """
    return mark_id.lower() if len(mark_id) == 32 else mark_id
