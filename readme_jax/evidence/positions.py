"""Builds the findings that report a crop or a tilt, however the picture was located."""

from collections.abc import Sequence

from readme_jax.evidence.findings import Finding
from readme_jax.evidence.observations import Observation

SIDES = ("left", "top", "right", "bottom")


def cropped(missing: Sequence[float], min_share: float, prefix: str = "") -> Finding:
    """Describes the shares that were cut from each side, leaving out those under `min_share`."""
    cuts = zip(SIDES, missing, strict=True)
    parts = ", ".join(f"{cut:.1%} at the {side}" for side, cut in cuts if cut >= min_share)
    return Finding(Observation.CROPPED, details={"parts": prefix + parts})


def tilted(degrees_clockwise: float) -> Finding:
    direction = "clockwise" if degrees_clockwise > 0 else "anticlockwise"
    return Finding(
        Observation.TILTED, details={"way": f"{abs(degrees_clockwise):.2f}° {direction}"}
    )
