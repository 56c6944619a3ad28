"""The command's entry point. Nothing heavy is imported until a command runs."""

import os
import re
import sys

import click

from readme_jax import __version__
from readme_jax.cli import bench, keygen, records, serve, sign, startup, terminal, verify
from readme_jax.errors import ReadmeError
from readme_jax.secrecy import WITHHELD, holds_key

INTERRUPTED = 130  # as a shell reports it
RAY_ADDRESS = re.compile(r"auto|local|\w+://.+|[\w.\[\]:-]+:\d+")


@click.group(
    commands=[keygen.keygen, sign.sign, verify.verify, serve.serve, records.records, bench.bench],
    context_settings={"show_default": True},
    no_args_is_help=False,
)
@click.version_option(__version__, message="readme-jax %(version)s", help="Show the version.")
def app() -> None:
    """Hide a public-key signature in a photo's pixels, and verify it from the pixels alone."""


def with_ray_address(arguments: list[str]) -> list[str]:
    """The address may be left out, so a word after `--ray` that is none stays an input."""
    return [
        "--ray=local" if argument == "--ray" and not RAY_ADDRESS.fullmatch(following) else argument
        for argument, following in zip(arguments, [*arguments[1:], ""], strict=False)
    ]


def main() -> int:
    startup.set_up()
    terminal.set_up()
    try:
        if any(map(holds_key, sys.argv[1:])):  # before it can be quoted, or name a file
            raise ReadmeError(WITHHELD)
        arguments = with_ray_address(sys.argv[1:]) or ["--help"]
        with app.make_context("readme-jax", arguments) as context:
            return app.invoke(context) or 0
    except click.exceptions.Exit as done:  # after --help or --version
        return done.exit_code
    except click.UsageError as error:
        terminal.complain(f"{error.format_message()} See --help.")
    except ReadmeError as error:
        terminal.complain(str(error))
    except (KeyboardInterrupt, EOFError):
        return INTERRUPTED
    except OSError as error:  # standard output is closed or full
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return 1  # the reader has gone, as `head` does
        terminal.complain(str(error))
    return 2


def run() -> int:
    """`main`, as a whole process."""
    return startup.with_quick_exit(main)
