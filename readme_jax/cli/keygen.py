"""The arguments of `keygen`."""

import click

from readme_jax.cli.options import choice, flag


@click.command(short_help="Make a pair of keys.")
@click.argument("name")
@click.option(
    "--name", "signer", metavar="TEXT", help="The signer's name, which `verify` then shows."
)
@choice("--scheme", "robust paper", "robust", "Ed25519 or RSA-2048.")
@flag("--encrypt", "Protect it with README_JAX_PASSPHRASE, or ask for one.")
def keygen(name: str, signer: str | None, scheme: str, encrypt: bool) -> None:
    """Make a pair of keys: NAME.key, which signs, and NAME.pub, which verifies.

    \b
    Examples:
      readme-jax keygen studio --name "Example Studio"
      readme-jax keygen keys/desk --encrypt
    """
    from readme_jax.cli.credentials import make_keys

    make_keys(name, scheme, encrypt, signer)
