"""Signs a batch of pictures as they leave a jitted Flax model, then verifies them."""

import jax
import jax.numpy as jnp
from flax import nnx

import readme_jax
from readme_jax.jax import sign_batch, verify_batch


class Generator(nnx.Module):
    """Stands in for your model: latents to `(N, 512, 512, 3)` floats in [0, 1]."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.to_colour = nnx.Conv(8, 3, (3, 3), rngs=rngs)

    def __call__(self, latents: jax.Array) -> jax.Array:
        coarse = self.to_colour(latents)
        return nnx.sigmoid(jax.image.resize(coarse, (len(latents), 512, 512, 3), "cubic"))


@nnx.jit
def generate(model: Generator, seed: jax.Array) -> jax.Array:
    return model(jax.random.normal(seed, (4, 12, 12, 8), jnp.float32))


def main() -> None:
    key = readme_jax.generate_key()
    images = generate(Generator(nnx.Rngs(0)), jax.random.key(1))
    signed = sign_batch(images, readme_jax.Signer(key))
    for result in verify_batch(signed, readme_jax.Verifier(key.public_key())):
        print(result.verdict, result.key_id)


if __name__ == "__main__":
    main()
