"""The arguments of `records`."""

import typer

app = typer.Typer(help="Look after a folder of records.", rich_markup_mode=None)
