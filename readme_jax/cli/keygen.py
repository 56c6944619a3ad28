"""The arguments of `keygen`."""

from typing import Annotated

import typer

from readme_jax.cli.options import Scheme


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
