"""The README paper's pipeline, from crop to repaired bits: 2,048 bits through JPEG 50.

python examples/paper_pipeline.py PHOTO
"""

import io
import sys

import jax
import jax.numpy as jnp
from PIL import Image

import readme_jax.jax as rj


def jpeg(image: jax.Array) -> jax.Array:
    file = io.BytesIO()
    Image.fromarray(jax.device_get(image)).save(file, "JPEG", quality=50)
    return jnp.asarray(Image.open(file))


if len(sys.argv) != 2:
    sys.exit(__doc__)
photo = jnp.asarray(Image.open(sys.argv[1]).convert("RGB").resize((1024, 1024)))
message = jax.random.bernoulli(jax.random.key(0), shape=(32, 64))  # stands for an RSA signature
offsets = rj.find_dcss(7) or ()
decoder = rj.erpa_train(jax.random.key(1), noise=0.07, offsets=offsets)

# The 32 A patches, in the top half, carry the message. A trial JPEG shows which bits go wrong.
first = rj.embed(photo, jnp.concat([message, message]), strength=-0.3, scheme="paper")
errors = (rj.read(jpeg(first), scheme="paper")[:32] > 0) ^ message

# The 32 B patches carry those errors, each painted over the offsets.
painted = jax.vmap(lambda row: rj.erpa_paint(row, offsets))(errors)
second = rj.embed(photo, jnp.concat([message, painted]), scheme="paper")
marked = rj.recompose(jnp.concat([rj.crop(first)[:32], rj.crop(second)[32:]]))

# `read` gives log-odds, and `erpa_decode` gives the probability that each A bit is wrong.
raw, noisy_painting = jnp.split(rj.read(jpeg(marked), scheme="paper") > 0, 2)
repaired = raw ^ (jax.vmap(lambda row: rj.erpa_decode(row, decoder))(noisy_painting) > 0.5)
print(f"wrong bits: {(raw != message).sum()} as read, {(repaired != message).sum()} after repair")
