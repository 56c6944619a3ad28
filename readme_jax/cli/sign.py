"""The arguments of `sign`."""

from typing import Annotated

import typer

from readme_jax.cli.options import (
    Device,
    DeviceOption,
    Force,
    Inputs,
    Jobs,
    Json,
    Model,
    Ray,
    Source,
    Strength,
)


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
        Strength,
        typer.Option(help="Web survives small WebP and AVIF. Strong survives more, and may show."),
    ] = Strength.normal,
    source: Annotated[
        Source | None, typer.Option(help="Its origin, which is signed with it.")
    ] = None,
    records: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="Keep a record, with a small copy of each picture, here."),
    ] = None,
    c2pa: Annotated[
        bool, typer.Option("--c2pa", help="Put that record in the file, as Content Credentials.")
    ] = False,
    creator: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Who made it, for the record.")
    ] = None,
    caption: Annotated[
        str | None, typer.Option(metavar="TEXT", help="What it shows, for the record.")
    ] = None,
    certificate: Annotated[
        str | None,
        typer.Option(metavar="CHAIN.pem", help="Your key's certificate, for C2PA's tools."),
    ] = None,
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
    from readme_jax.records.places import from_anywhere

    run = commands.Run(json, force, jobs, device.value, model, ray)
    options = {
        "strength": strength.value,
        "keep_size": keep_size,
        "source": source and source.value,
        "records": from_anywhere("records", records),
        "c2pa": c2pa,
        "creator": creator,
        "caption": caption,
        "certificate": from_anywhere("certificate", certificate),
    }
    return commands.sign(inputs, key, out, format_, strip, options, run)
