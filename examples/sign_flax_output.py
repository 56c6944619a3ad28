"""A Flax generator, sharded over all devices, whose jitted step returns signed images.

To try it on four simulated devices:

    JAX_NUM_CPU_DEVICES=4 python examples/sign_flax_output.py
"""

import jax
import numpy as np
from flax import nnx
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import readme_jax
import readme_jax.jax as rj

SIDE, RANGE = 512, (-1, 1)


class Generator(nnx.Module):
    """Stands in for your model. It turns one `(12, 12, 8)` latent into an image in [-1, 1]."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.to_colour = nnx.Conv(8, 3, (3, 3), rngs=rngs)

    def __call__(self, latent: jax.Array) -> jax.Array:
        return nnx.tanh(jax.image.resize(self.to_colour(latent) / 2, (SIDE, SIDE, 3), "cubic"))


def main() -> None:
    key = readme_jax.generate_key()
    signer = readme_jax.Signer(key, source="generated", threads=1)
    mesh = jax.make_mesh((jax.device_count(),), ("batch",), (AxisType.Auto,))
    graph, parameters = nnx.split(Generator(nnx.Rngs(0)))

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=(P(), P("batch")), out_specs=P("batch"))
    def step(parameters: nnx.State, latents: jax.Array) -> rj.Signed:
        images = jax.vmap(nnx.merge(graph, parameters))(latents)
        return jax.vmap(lambda image: rj.sign(image, signer, value_range=RANGE))(images)

    latents = jax.random.normal(jax.random.key(1), (max(4, mesh.size), 12, 12, 8))
    signed = step(parameters, jax.device_put(latents, NamedSharding(mesh, P("batch"))))
    assert signed.ok.all()  # where it is false, the image is unsigned

    verifier = readme_jax.Verifier(key.public_key(), threads=1)
    results = rj.verify_batch(signed.image, verifier, value_range=RANGE)
    for result, mark_id in zip(results, np.asarray(signed.mark_id), strict=True):
        assert result.mark_id == mark_id.tobytes().hex()
        print(result.verdict, result.source, result.mark_id)


if __name__ == "__main__":
    main()
