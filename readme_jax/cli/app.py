"""The command's entry point. Nothing heavy is imported until a command runs."""

import atexit
import gc
import os
import re
import sys
import warnings
from typing import Annotated

import typer

from readme_jax import __version__
from readme_jax.cli import keygen, records, serve, sign, terminal, verify
from readme_jax.errors import ReadmeError
from readme_jax.secrecy import WITHHELD, holds_key

INTERRUPTED, BROKEN_PIPE = 130, 141  # as a shell reports them
RAY_ADDRESS = re.compile(r"auto|local|\w+://.+|[\w.\[\]:-]+:\d+")

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"readme-jax {__version__}")
        raise typer.Exit


@app.callback()
def root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Hide a public-key signature in a photo's pixels, and verify it from the pixels alone."""


for command in (keygen.keygen, sign.sign, verify.verify, serve.serve):
    app.command()(command)
app.add_typer(records.app, name="records")


def with_ray_address(arguments: list[str]) -> list[str]:
    """Typer has no option whose value may be left out."""
    return [
        "--ray=local" if argument == "--ray" and not RAY_ADDRESS.fullmatch(following) else argument
        for argument, following in zip(arguments, [*arguments[1:], ""], strict=False)
    ]


def main() -> int:
    # Our JAX work is too small for a GPU, and JAX would take the memory that onnxruntime needs.
    os.environ.setdefault("JAX_PLATFORMS", "cpu")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on our cores
    atexit.register(gc.freeze)  # a last search for garbage among JAX's objects takes 0.2 s
    if not sys.warnoptions:
        warnings.simplefilter("ignore")  # Pillow's, about damaged metadata, name no file
    terminal.set_up()
    try:
        if any(map(holds_key, sys.argv[1:])):  # before it can be quoted, or name a file
            raise ReadmeError(WITHHELD)
        arguments = with_ray_address(sys.argv[1:]) or ["--help"]
        return app(arguments, prog_name="readme-jax", standalone_mode=False) or 0
    except ReadmeError as error:
        terminal.complain(str(error))
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED
    except OSError as error:  # standard output is closed or full
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return BROKEN_PIPE
        terminal.complain(str(error))
    except Exception as error:
        if not hasattr(error, "format_message"):  # Typer exports no base class for usage errors
            raise
        terminal.complain(f"{error.format_message()} See --help.")
    return 2
