"""What a signer may say about where a picture came from."""

from typing import Literal, TypeAlias

Source: TypeAlias = Literal["capture", "generated", "edited"]
