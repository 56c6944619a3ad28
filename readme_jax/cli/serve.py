"""The arguments of `serve`."""

import logging
import os
from importlib.util import find_spec
from pathlib import Path

import click

from readme_jax import __version__
from readme_jax.cli import options
from readme_jax.cli.options import number
from readme_jax.errors import ReadmeError, naming

MILLION = 10**6


@click.command()
@options.public_keys
@click.option(
    "--records", metavar="STORE", help="A folder or bucket of records to check and to serve."
)
@click.option(
    "--index",
    metavar="FILE",
    help="Trace pieces with this landmark index. Any piece then shows its whole signed picture.",
)
@options.require("seal")
@click.option("--host", metavar="ADDRESS", default="127.0.0.1", help="Where to listen.")
@number("--port", 0, 65535, 8000, "0 picks a free one.")
@click.option(
    "--example",
    metavar="FILE",
    multiple=True,
    help="A picture that the page offers; may be repeated.",
)
@number("--max-megabytes", 1, 2000, 64, "The largest upload.")
@number("--max-megapixels", 1, 300, 120, "The largest picture.")
@number("--timeout", 1, 3600, 60, "Seconds, for each of the upload, wait and check.")
@number("--queue", 0, None, 64, "Pictures that may wait for their turn.")
@options.placement
def serve(
    keys: tuple[str, ...],
    records: str | None,
    index: str | None,
    require: str,
    host: str,
    port: int,
    example: tuple[str, ...],
    max_megabytes: int,
    max_megapixels: int,
    timeout: int,
    queue: int,
    jobs: int | None,
    device: str,
    model: str | None,
) -> None:
    """Check pictures in a browser, or over HTTP.

    It needs only public keys, keeps no upload and fetches nothing but its own records.

    \b
    Examples:
      readme-jax serve --key studio.pub
      readme-jax serve --key allowed_signers --records store/ --port 8080
      readme-jax serve --key studio.pub --records store/ --index store/landmarks.sqlite
    """
    if not all(map(find_spec, ("fastapi", "uvicorn"))):
        raise ReadmeError("serving needs the `serve` extra: pip install fastapi uvicorn")
    if not host:  # `--host "$UNSET"` would otherwise open the server to every network
        raise ReadmeError("--host is empty; for every address, give 0.0.0.0")
    from readme_jax.keys.lists import keyring_of
    from readme_jax.networks.device import usable_cores
    from readme_jax.service import server
    from readme_jax.service.settings import Limits, Settings, default_workers
    from readme_jax.urls import is_web

    if records is not None and is_web(records):
        raise ReadmeError("a server fetches no URL from the web; give --records a folder or bucket")
    if index is not None:
        _check_index(index, records)
    limits = Limits(max_megabytes * MILLION, max_megapixels * MILLION, timeout, queue)
    chosen = {"require": require, "model": model, "device": device, "threads": 1}
    examples = [_example(Path(path), limits.upload_bytes) for path in example]
    workers = jobs or default_workers(device, usable_cores())
    settings = Settings(keyring_of(keys), chosen, limits, workers, records, examples, index)
    logging.getLogger("readme_jax.service").setLevel(logging.INFO)
    server.serve(settings, host, port, __version__)


def _check_index(index: str, records: str | None) -> None:
    """Refuses an `--index` that can never be used. One that is yet to be made is allowed."""
    if records is None:
        raise ReadmeError("an index needs the store that it was made from; give --records too")
    if not index or os.path.isdir(index):
        raise ReadmeError("--index must name the index's file, such as store/landmarks.sqlite")


def _example(path: Path, limit: int) -> tuple[str, bytes]:
    """Reads an example's name and bytes. It must be a picture, since anyone can download it."""
    from readme_jax.files.names import format_of
    from readme_jax.files.storage import read_file

    with naming(path):
        return os.fsencode(path.name).decode(errors="replace"), read_file(path, limit, format_of)
