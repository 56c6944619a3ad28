"""The arguments of `serve`."""

import logging
import os
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from readme_jax import __version__
from readme_jax.cli.options import Basis, Device, DeviceOption, Jobs, Model, Require
from readme_jax.errors import ReadmeError, naming

MILLION = 10**6


def serve(
    key: Annotated[
        list[str],
        typer.Option(
            metavar="PATH", help="A public key, or a list or folder of them; may be repeated."
        ),
    ],
    records: Annotated[
        str | None, typer.Option(metavar="DIR", help="A folder of records to check and to serve.")
    ] = None,
    require: Require = Basis.seal,
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="Where to listen.")] = "127.0.0.1",
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="0 picks a free one.")
    ] = 8000,
    example: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="A picture that the page offers; may be repeated."),
    ] = None,
    max_megabytes: Annotated[
        int, typer.Option(min=1, max=2000, metavar="N", help="The largest upload.")
    ] = 64,
    max_megapixels: Annotated[
        int, typer.Option(min=1, max=300, metavar="N", help="The largest picture.")
    ] = 120,
    timeout: Annotated[
        int,
        typer.Option(
            min=1, max=3600, metavar="SECONDS", help="For each of the upload, wait and check."
        ),
    ] = 60,
    queue: Annotated[
        int, typer.Option(min=0, metavar="N", help="Pictures that may wait for their turn.")
    ] = 64,
    jobs: Jobs = None,
    device: DeviceOption = Device.auto,
    model: Model = None,
) -> None:
    """Check pictures in a browser, or over HTTP.

    It needs only public keys, keeps no upload and fetches nothing.
    """
    if not all(map(find_spec, ("fastapi", "uvicorn"))):
        raise ReadmeError("serving needs the `serve` extra: pip install 'readme-jax[serve]'")
    if not host:  # an unset variable would otherwise open the server to every network
        raise ReadmeError("--host is empty; for every address, give 0.0.0.0")
    from readme_jax.keys.lists import keyring_of
    from readme_jax.networks.device import usable_cores
    from readme_jax.records.places import is_url, path_text
    from readme_jax.service import server
    from readme_jax.service.settings import Limits, Settings

    if records is not None and is_url(path_text("records", records)):
        raise ReadmeError("a server fetches no URL; give --records a folder")
    limits = Limits(max_megabytes * MILLION, max_megapixels * MILLION, timeout, queue)
    options = {"require": require.value, "model": model, "device": device.value, "threads": 1}
    examples = [_example(Path(path), limits.upload_bytes) for path in example or ()]
    settings = Settings(keyring_of(key), options, limits, jobs or usable_cores(), records, examples)
    logging.getLogger("readme_jax.service").setLevel(logging.INFO)
    server.serve(settings, host, port, __version__)


def _example(path: Path, limit: int) -> tuple[str, bytes]:
    """Anyone can download it, so it must be a picture and not, say, a key."""
    from readme_jax.files.names import format_of
    from readme_jax.files.storage import read_file

    with naming(path):
        return os.fsencode(path.name).decode(errors="replace"), read_file(path, limit, format_of)
