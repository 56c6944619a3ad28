"""The command line's arguments. Nothing heavy is imported until a command runs."""

import atexit
import gc
import os
import re
import sys
import warnings
from enum import StrEnum
from typing import Annotated

import typer

from readme_jax import __version__
from readme_jax.cli import terminal
from readme_jax.errors import ReadmeError

Scheme = StrEnum("Scheme", "robust paper")
Device = StrEnum("Device", "auto cpu cuda")
Strength = StrEnum("Strength", "normal strong")
INTERRUPTED, BROKEN_PIPE = 130, 141  # as a shell reports them
RAY_ADDRESS = re.compile(r"auto|local|\w+://.+|[\w.\[\]:-]+:\d+")

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)

Inputs = Annotated[
    list[str], typer.Argument(metavar="INPUT", help="Pictures, or folders to search in depth.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object for each file.")]
Force = Annotated[
    bool, typer.Option("--force", help="Replace existing outputs or maps, but never an input.")
]
Model = Annotated[
    str | None,
    typer.Option(metavar="DIR", help="A model folder to use in place of the shipped one."),
]
DeviceOption = Annotated[Device, typer.Option(help="Where the networks run.")]
Jobs = Annotated[
    int | None, typer.Option(min=1, max=4096, metavar="N", help="Cores to use; all by default.")
]
Ray = Annotated[
    str | None,
    typer.Option(metavar="[ADDRESS]", help="Run on a Ray cluster; with no address, a local one."),
]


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


@app.command()
def keygen(
    name: Annotated[str, typer.Argument(metavar="NAME", help="Writes NAME.key and NAME.pub.")],
    scheme: Annotated[Scheme, typer.Option(help="Ed25519 or RSA-2048.")] = Scheme.robust,
    encrypt: Annotated[
        bool,
        typer.Option("--encrypt", help="Protect it with README_JAX_PASSPHRASE, or ask for one."),
    ] = False,
) -> None:
    """Make a pair of keys."""
    from readme_jax.cli.credentials import make_keys

    make_keys(name, scheme.value, encrypt)


@app.command()
def sign(
    inputs: Inputs,
    key: Annotated[str, typer.Option(metavar="NAME.key", help="Your private key.")],
    out: Annotated[
        str, typer.Option(metavar="PATH", help="A file for one input file; otherwise a folder.")
    ],
    format_: Annotated[
        str | None,
        typer.Option("--format", metavar="NAME", help="jpeg, png, webp, tiff, avif or heic."),
    ] = None,
    strength: Annotated[
        Strength, typer.Option(help="Strong survives harsher platforms, and may show in a sky.")
    ] = Strength.normal,
    strip: Annotated[
        bool, typer.Option("--strip", help="Drop all metadata but the colour profile.")
    ] = False,
    keep_size: Annotated[
        bool, typer.Option("--keep-size", help="Keep the paper scheme from resizing to a square.")
    ] = False,
    force: Force = False,
    json: Json = False,
    jobs: Jobs = None,
    device: DeviceOption = Device.auto,
    model: Model = None,
    ray: Ray = None,
) -> int:
    """Sign pictures. Run it again to finish an interrupted batch."""
    from readme_jax.cli import commands

    run = commands.Run(json, force, jobs, device.value, model, ray)
    return commands.sign(inputs, key, out, format_, strength.value, strip, keep_size, run)


@app.command()
def verify(
    inputs: Inputs,
    key: Annotated[
        list[str], typer.Option(metavar="NAME.pub", help="A public key; may be repeated.")
    ],
    map_: Annotated[
        str | None,
        typer.Option(
            "--map",
            metavar="PATH",
            help="Draw changes on pictures that a key signed: a file or folder.",
        ),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Do not search for crops, turns or borders.")
    ] = False,
    force: Force = False,
    json: Json = False,
    jobs: Jobs = None,
    device: DeviceOption = Device.auto,
    model: Model = None,
    ray: Ray = None,
) -> int:
    """Say who signed pictures, and whether they were changed.

    The verdicts are verified, altered, partial (a crop, or more than was signed), unknown_key,
    no_signature and error. Exits with 0 if all are verified, 2 after any error, and 1 otherwise.
    """
    from readme_jax.cli import commands

    run = commands.Run(json, force, jobs, device.value, model, ray)
    return commands.verify(inputs, key, map_, quick, run)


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
