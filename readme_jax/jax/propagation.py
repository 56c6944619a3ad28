"""Stops the sharding that signing uses from propagating to the rest of the caller's program.

On an automatic mesh, the compiler (Shardy) infers each array's sharding from the arrays around it.
Signing splits a batch over every device, so the signed image would inherit that split instead of
the input's. JAX has no function that stops this, so we emit Shardy's own propagation barrier.
"""

from typing import Any

import jax
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import sdy

# The values of Shardy's `PropagationDirection`. A barrier lets a sharding propagate only in the
# direction that it is given.
OPERAND_TO_RESULT = 1
RESULT_TO_OPERAND = 2


def is_inferred(mesh: Any, device_count: int) -> bool:
    """Returns whether Shardy chooses the shardings of arrays whose type has this mesh."""
    # Before JAX 0.12, a program could choose the older partitioner, which has no barriers.
    if not getattr(jax.config, "jax_use_shardy_partitioner", True):
        return False
    if mesh.empty:
        return device_count > 1
    return bool(mesh.auto_axes) and not mesh.explicit_axes and mesh.size > 1


def barrier(value: ir.Value, direction: int) -> ir.Value:
    """Returns `value` unchanged, behind a barrier that shardings cross only in `direction`."""
    allowed = ir.IntegerAttr.get(ir.IntegerType.get_signless(32), direction)
    return sdy.propagation_barrier(value, allowed)
