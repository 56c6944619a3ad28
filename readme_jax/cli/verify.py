"""The arguments of `verify`."""

from typing import Annotated

import typer

from readme_jax.cli.options import (
    Basis,
    Device,
    DeviceOption,
    Force,
    Inputs,
    Jobs,
    Json,
    Model,
    Ray,
    Require,
)


def verify(
    inputs: Inputs,
    key: Annotated[
        list[str],
        typer.Option(
            metavar="NAME.pub", help="A public key, or a list or folder of them; may be repeated."
        ),
    ],
    map_: Annotated[
        str | None,
        typer.Option(
            "--map",
            metavar="PATH",
            help="Draw changes on pictures that a key signed: a file or folder.",
        ),
    ] = None,
    require: Require = Basis.summary,
    records: Annotated[
        str | None,
        typer.Option(metavar="DIR|URL", help="Look here for the signer's record of each picture."),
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

    The verdicts are verified, altered, partial (not all was confirmed), unknown_key,
    no_signature and error. Exits with 0 if all are verified, 2 after any error, and 1 otherwise.
    """
    from readme_jax.cli import commands
    from readme_jax.records.places import from_anywhere

    run = commands.Run(json, force, jobs, device.value, model, ray)
    options = {
        "quick": quick,
        "require": require.value,
        "records": from_anywhere("records", records),
    }
    return commands.verify(inputs, key, map_, options, run)
