"""Run by `test_jax.py` with four simulated devices, which a process must ask for as it starts."""

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from pictures import photo

import readme_jax
import readme_jax.jax as rj

NAMES = ("coffee", "rocket", "astronaut", "chelsea")
IMAGES = np.stack([photo(name, (512, 384)) for name in NAMES])
BITS = np.random.default_rng(0).random((4, 64, 64)) < 0.5


@jax.vmap
def round_trip(image, bits):
    marked = rj.embed(image, bits, 1.0)
    return marked, rj.read(marked, 1.0)


def placed(kind, shape):
    """Split by picture along the mesh's first axis, and by rows along its second."""
    mesh = jax.make_mesh(shape, ("batch", "rows"), (kind, kind))
    images = jax.device_put(IMAGES, NamedSharding(mesh, P("batch", "rows")))
    return mesh, images, jax.device_put(BITS, NamedSharding(mesh, P("batch")))


def check(function, images, bits):
    """Gives the compiled program's text."""
    compiled = jax.jit(function).lower(images, bits).compile()
    marked, log_odds = compiled(images, bits)
    assert marked.sharding.is_equivalent_to(images.sharding, 4), marked.sharding
    assert np.mean(np.asarray(marked) != expected) < 1e-3
    assert np.mean((np.asarray(log_odds) > 0) == BITS) > 0.97
    return compiled.as_text()


expected = np.stack([rj.embed(image, bits, 1.0) for image, bits in zip(IMAGES, BITS, strict=True)])

mesh, images, bits = placed(AxisType.Explicit, (4, 1))
text = check(round_trip, images, bits)
assert not any(name in text for name in ("all-gather", "all-reduce", "all-to-all"))
specs = {"in_specs": P("batch"), "out_specs": P("batch")}
check(jax.shard_map(round_trip, mesh=mesh, axis_names={"batch"}, **specs), images, bits)

with jax.set_mesh(mesh):
    key = readme_jax.generate_key()
    signed = rj.sign_batch(images, readme_jax.Signer(key, threads=1))
    assert signed.sharding == images.sharding
    assert all(rj.verify_batch(signed, readme_jax.Verifier(key.public_key(), threads=1)))

mesh, images, bits = placed(AxisType.Explicit, (1, 4))
with jax.set_mesh(mesh):
    check(round_trip, images, bits)

check(round_trip, *placed(AxisType.Auto, (2, 2))[1:])
