"""The arguments of `sign`."""

from typing import Any

import click

from readme_jax.cli import options
from readme_jax.cli.options import choice, flag
from readme_jax.cli.startup import importing


@click.command(short_help="Sign pictures.")
@click.option(
    "--key",
    metavar="NAME.key",
    required=True,
    help="Your private key; or NAME.pub, if ssh-agent or --key-command holds it.",
)
@click.option(
    "--key-command",
    metavar="COMMAND",
    help="Reads bytes on standard input, and writes their 64-byte signature.",
)
@click.option(
    "--out",
    metavar="PATH",
    required=True,
    help="A file or - for one input file; otherwise a folder. It may be a URL.",
)
@click.option("--format", metavar="NAME", help="jpeg, png, webp, tiff, avif or heic.")
@click.option(
    "--quality",
    metavar="N|keep",
    callback=options.quality,
    help="Of a lossy output, from 1 to 100; keep uses a JPEG input's own.",
)
@choice(
    "--strength",
    "faint normal web strong",
    "normal",
    "Faint shows least, and relies on --records. Web survives small WebP and AVIF. "
    "Strong survives more, and may show.",
)
@choice(
    "--source",
    "capture edited generated ai-edited",
    None,
    "Its origin, which is signed with it. The last two also label it as AI in its XMP.",
)
@click.option("--generator", metavar="NAME", help="The AI system, for that label and the record.")
@click.option("--generator-version", metavar="TEXT", help="That system's version.")
@click.option(
    "--records",
    metavar="STORE",
    help="Keep a record, with a small copy of each picture, in this folder or bucket.",
)
@flag("--c2pa", "Put that record in the file, as Content Credentials.")
@click.option("--creator", metavar="TEXT", help="Who made it, for the record.")
@click.option("--caption", metavar="TEXT", help="What it shows, for the record.")
@click.option("--id", metavar="TEXT", help="Your own name for this signing, for the record.")
@click.option(
    "--caption-from",
    metavar="FIELD",
    help="In a shard, each picture's caption: a column, an extension, or json:KEY.",
)
@click.option("--id-from", metavar="FIELD", help="The same, for each picture's id.")
@click.option(
    "--certificate", metavar="CHAIN.pem", help="Your key's certificate, for C2PA's tools."
)
@flag("--strip", "Drop all metadata but the colour profile.")
@flag("--keep-size", "Keep the paper scheme from resizing to a square.")
@flag("--dry-run", "Say what would be done, and write nothing.")
@options.run
def sign(
    key: str,
    key_command: str | None,
    out: str,
    format: str | None,
    strip: bool,
    dry_run: bool,
    **chosen: Any,
) -> int:
    """Sign pictures. Run it again to finish an interrupted batch.

    An INPUT is a picture, a folder to search in depth, a .tar or .parquet shard, a pattern, a URL
    of any of those, or - for standard input.

    \b
    Examples:
      readme-jax sign photo.jpg --key studio.key --out signed.jpg
      readme-jax sign shoot/ --key studio.key --out signed/ --strength web
      readme-jax sign photo.jpg --key studio.key --out signed.jpg --c2pa --caption "At dawn"
      readme-jax sign "s3://photos/train-*.tar" --key studio.pub --out s3://signed/
      readme-jax sign --list captions.csv --key studio.key --out signed/ --c2pa
    """
    with importing():
        from readme_jax.cli import commands

    return commands.sign(key, key_command, out, format, strip, dry_run, chosen)
