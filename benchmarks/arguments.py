"""The flags that the benchmarks share, so that each means the same everywhere."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path


def parser_for(
    about: str | None, most: int | None = None, sections: Iterable[str] = ()
) -> argparse.ArgumentParser:
    """With PHOTOS, `--most` and `--out`; and with `--only`, if the benchmark has sections."""
    parser = argparse.ArgumentParser(
        sys.argv[0], description=about, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("photos", type=Path, help="a folder of JPEG or PNG photos")
    parser.add_argument("--most", type=int, default=most, help="photos of each size")
    parser.add_argument("--out", type=Path, default=Path("results"), help="a folder for the tables")
    if names := list(sections):
        parser.add_argument("--only", nargs="+", choices=names, default=names)
    return parser


def add_release(parser: argparse.ArgumentParser, required: bool = False) -> None:
    parser.add_argument(
        "--release", type=_checkout, required=required, help="a checkout to time against"
    )


def add_peers(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--peers",
        action=argparse.BooleanOptionalAction,
        default=False,
        help="install other watermarking tools from PyPI, and time them too",
    )


def _checkout(text: str) -> Path:
    if not Path(text, "readme_jax").is_dir():  # or the new code would race itself
        raise argparse.ArgumentTypeError(f"{text} is not a checkout")
    return Path(text).resolve()
