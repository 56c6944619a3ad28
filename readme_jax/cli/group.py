"""The group of all commands, and the turning of errors into exit statuses.

Nothing heavy is imported until a command runs, so that `--help` is quick.
"""

import os
import re
import sys

import click

from readme_jax import __version__
from readme_jax.cli import bench, keygen, records, serve, sign, signals, startup, terminal, verify
from readme_jax.cli.repeats import repeated_options
from readme_jax.errors import ReadmeError
from readme_jax.secrecy import WITHHELD, holds_key

ERROR_STATUS = 2
RAY_ADDRESS = re.compile(r"auto|local|(ray|anyscale)://.+|[\w.\[\]:-]+:\d+")


@click.group(
    commands=[keygen.keygen, sign.sign, verify.verify, serve.serve, records.records, bench.bench],
    context_settings={"show_default": True},
    no_args_is_help=False,
)
@click.version_option(__version__, message="readme-jax %(version)s", help="Show the version.")
def app() -> None:
    """Hide a public-key signature in a photo's pixels, and verify it from the pixels alone."""


def with_ray_address(arguments: list[str]) -> list[str]:
    """Returns the arguments with `--ray=local` for each `--ray` that no address follows.

    Otherwise Click would take the next argument, which is an input, for the address.
    """
    completed = []
    for argument, following in zip(arguments, [*arguments[1:], ""], strict=False):
        lacks_address = argument == "--ray" and not RAY_ADDRESS.fullmatch(following)
        if lacks_address and re.match(r"\w+://", following):  # it may be an address or an input
            raise ReadmeError(
                f"{following} follows --ray, but is not Ray's address (auto, HOST:PORT or "
                "ray://HOST:PORT); for a Ray on this machine, put --ray after the inputs"
            )
        completed.append("--ray=local" if lacks_address else argument)
    return completed


def main() -> int:
    """Runs the command that `sys.argv` names, and returns its exit status."""
    startup.set_up()
    terminal.set_up()
    try:
        if any(map(holds_key, sys.argv[1:])):  # first, so that no message can quote the key
            raise ReadmeError(WITHHELD)
        arguments = with_ray_address(sys.argv[1:]) or ["--help"]
        for name in repeated_options(app, arguments):
            terminal.complain(f"{name} was given more than once, and only the last counts")
        with app.make_context("readme-jax", arguments) as context:
            return app.invoke(context) or 0
    except click.exceptions.Exit as done:  # after --help or --version
        return done.exit_code
    except click.UsageError as error:
        terminal.complain(f"{error.format_message()} See --help.")
    except ReadmeError as error:
        terminal.complain(str(error))
    except (KeyboardInterrupt, EOFError):  # Ctrl-C, or Ctrl-D at a prompt
        startup.abandon_threads()
        return signals.exit_status()
    except OSError as error:  # standard output is closed or full
        startup.abandon_threads()
        # Python would fail again, and noisily, when it flushes the stream at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return 1  # the program that read our output has ended, as `head` does
        terminal.complain(str(error))
    return ERROR_STATUS
