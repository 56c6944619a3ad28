"""The arguments of `keygen`."""

import click

from readme_jax.cli.options import choice, flag


@click.command()
@click.argument("name")
@choice("--scheme", "robust paper", "robust", "Ed25519 or RSA-2048.")
@flag("--encrypt", "Protect it with README_JAX_PASSPHRASE, or ask for one.")
def keygen(name: str, scheme: str, encrypt: bool) -> None:
    """Make a pair of keys, NAME.key and NAME.pub."""
    from readme_jax.cli.credentials import make_keys

    make_keys(name, scheme, encrypt)
