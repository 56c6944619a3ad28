"""Making a picture's claim."""

import secrets
from dataclasses import replace

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Affine
from readme_jax.imaging.view import View
from readme_jax.robust.claim import version2
from readme_jax.robust.claim.bins import ALPHA_GRID, GRIDS
from readme_jax.robust.claim.detail import (
    SIGNER_SHARE,
    UNBOUNDED,
    calm_blocks,
    classes_of,
    most_by_area,
    pattern_excess,
)
from readme_jax.robust.claim.fields import Claim
from readme_jax.robust.claim.planes import Planes
from readme_jax.robust.claim.purity import impurity, pure_areas
from readme_jax.robust.claim.seal import ALPHA_CHECKS, CHECKS, Seal
from readme_jax.robust.claim.summary import Summary, planes_of


def summary_of(view: View, planes: Planes) -> Summary:
    return Summary(planes_of(planes.means, version2.SUMMARY_GRIDS[view.alpha is not None]))


def sealed(claim: Claim, view: View, planes: Planes, grid: int, bins: Array) -> Claim:
    """Adds the seals, under a new nonce, and the bound on detail."""
    claim = replace(claim, grid=grid, nonce=secrets.randbits(32))
    salt, alpha_seal = version2.header(claim), None
    if view.alpha is not None:
        alpha_bins = ALPHA_GRID.measure(planes.opacity(view.alpha)).bins
        alpha_seal = Seal.over(alpha_bins, salt, ALPHA_CHECKS)
        claim = replace(claim, pure=pure_areas(impurity(view.alpha, view.box, alpha_bins)))
    calm = calm_blocks(GRIDS[grid], bins)
    detail = classes_of(most_by_area(planes.detail * calm))
    pattern = pattern_excess(
        view.full, Affine.scaling(*view.size), planes.detail, np.ones_like(calm)
    )
    detail[:, most_by_area(pattern) > SIGNER_SHARE] = UNBOUNDED
    return replace(claim, seal=Seal.over(bins, salt, CHECKS), alpha_seal=alpha_seal, detail=detail)
