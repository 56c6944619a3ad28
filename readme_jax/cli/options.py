"""The arguments that several commands share."""

import re
from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Any]


def choice(name: str, choices: str, default: str | None, help: str) -> Decorator:
    return click.option(name, type=click.Choice(choices.split()), default=default, help=help)


def number(name: str, least: int, most: int | None, default: int | None, help: str) -> Decorator:
    kind = click.IntRange(least, most)
    return click.option(name, type=kind, default=default, metavar="N", help=help)


def flag(name: str, help: str) -> Decorator:
    return click.option(name, is_flag=True, help=help)


def require(default: str) -> Decorator:
    bases = "summary seal record exact"
    return choice("--require", bases, default, "The weakest basis that counts as verified.")


def _in_order(*decorators: Decorator) -> Decorator:
    """Returns one decorator for several options, which `--help` then lists in this order."""

    def decorate(command: Callable[..., Any]) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def quality(context: click.Context, option: click.Parameter, given: str | None) -> int | str | None:
    """Parses `--quality`."""
    if given is None or given.lower() == "keep":
        return given and "keep"
    if given.isdecimal() and len(given) <= 3 and 1 <= int(given) <= 100:
        return int(given)
    raise click.BadParameter("give a whole number from 1 to 100, or keep.")


def part(context: click.Context, option: click.Parameter, given: str | None) -> tuple[int, int]:
    """Parses `--part` into the share's number and the number of shares."""
    found = re.fullmatch(r"(\d{1,9})/(\d{1,9})", "0/1" if given is None else given)
    if not found or int(found[1]) >= int(found[2]):
        raise click.BadParameter("give I/N, with I from 0 to one less than N, such as 0/4.")
    return int(found[1]), int(found[2])


public_keys = click.option(
    "--key",
    "keys",
    metavar="NAME.pub",
    multiple=True,
    required=True,
    help="A public key, or a list or folder of them; may be repeated.",
)
placement = _in_order(
    number("--jobs", 1, 4096, None, "Cores to use; all by default."),
    choice("--device", "auto cpu cuda", "auto", "Where the networks run."),
    click.option("--model", metavar="DIR", help="A model folder in place of the shipped one."),
)
# The arguments of both `sign` and `verify`.
run = _in_order(
    click.argument("inputs", metavar="INPUT...", nargs=-1),
    click.option(
        "--list",
        "list_path",
        metavar="FILE",
        help="More inputs: a path a line, or a .csv or .jsonl with a path column.",
    ),
    click.option(
        "--exclude",
        metavar="GLOB",
        multiple=True,
        help="Pass over the names or paths that match; may be repeated.",
    ),
    click.option(
        "--column",
        metavar="NAME",
        multiple=True,
        help="A Parquet file's column of pictures; may be repeated.",
    ),
    click.option(
        "--part", metavar="I/N", callback=part, help="Do only share I of N, counting from 0."
    ),
    flag("--force", "Replace existing outputs or maps, but never an input."),
    flag("--json", "Print one JSON object for each picture."),
    placement,
    click.option(
        "--ray", metavar="[ADDRESS]", help="Run on a Ray cluster; with no address, a local one."
    ),
)
