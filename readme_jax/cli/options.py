"""The choices and options that several commands share."""

from enum import StrEnum
from typing import Annotated

import typer

Scheme = StrEnum("Scheme", "robust paper")
Device = StrEnum("Device", "auto cpu cuda")
Strength = StrEnum("Strength", "normal web strong")
Source = StrEnum("Source", "capture generated edited")
Basis = StrEnum("Basis", "summary seal record exact")

Inputs = Annotated[
    list[str],
    typer.Argument(
        metavar="INPUT", help="Pictures, folders to search in depth, or - for standard input."
    ),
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
Require = Annotated[Basis, typer.Option(help="The weakest basis that counts as verified.")]
Ray = Annotated[
    str | None,
    typer.Option(metavar="[ADDRESS]", help="Run on a Ray cluster; with no address, a local one."),
]
