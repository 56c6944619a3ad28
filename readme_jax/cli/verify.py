"""The arguments of `verify`."""

from typing import Any

import click

from readme_jax.cli import options
from readme_jax.cli.startup import importing


@click.command(short_help="Say who signed pictures, and whether they were changed.")
@options.public_keys
@click.option(
    "--map",
    "map_path",
    metavar="PATH",
    help="Draw changes on pictures that a key signed: a file or folder.",
)
@options.require("summary")
@click.option("--records", metavar="STORE", help="A folder or URL with the signer's records.")
@click.option(
    "--index",
    metavar="FILE",
    help="Trace pieces with this landmark index. [default: landmarks.sqlite in the store]",
)
@options.flag("--quick", "Do not search for crops, turns or borders, and do not trace.")
@options.flag("--explain", "Show each step that led to the verdict, on standard error.")
@options.run
def verify(keys: tuple[str, ...], map_path: str | None, **chosen: Any) -> int:
    """Say who signed pictures, and whether they were changed.

    An INPUT is a picture, a folder to search in depth, a .tar or .parquet shard, a pattern, a URL
    of any of those, or - for standard input.

    The verdicts are verified, altered, partial (not all was confirmed), unknown_key,
    no_signature and error. Exits with 0 if all are verified, 2 after any error, and 1 otherwise.

    \b
    Examples:
      readme-jax verify signed.jpg --key studio.pub
      readme-jax verify edited.jpg --key studio.pub --map map.png --explain
      readme-jax verify downloads/ --key keys/ --records store/ --json
    """
    with importing():
        from readme_jax.cli import commands

    return commands.verify(keys, map_path, chosen)
