"""Run by `test_jax_signing.py` with four simulated devices, which are fixed as it starts."""

import tempfile
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from pictures import photo, stored
from PIL import Image

import readme_jax
import readme_jax.jax as rj
from readme_jax.jax import signing

NAMES = ("coffee", "rocket", "astronaut", "chelsea")
IMAGES = np.stack([photo(name, (384, 320)) for name in NAMES]) / np.float32(127.5) - 1

key = readme_jax.generate_key()
verifier = readme_jax.Verifier(key.public_key(), quick=True, threads=1)
sign = partial(rj.sign, signer=readme_jax.Signer(key, threads=1), value_range=(-1, 1))
seen, shares, pass_on = set(), [], signing.pass_on
signing.pass_on = lambda notices: (shares.append(len(notices)), pass_on(notices))


def placed(kind, shape, spec, dtype=jnp.float32):
    mesh = jax.make_mesh(shape, ("batch", "other"), (kind, kind))
    return mesh, jax.device_put(IMAGES.astype(dtype), NamedSharding(mesh, spec))


def check(name, function, images, expected_shares):
    """`expected_shares` is how many pictures each callback must sign. Gives the program's text."""
    shares.clear()
    compiled = jax.jit(function).lower(images).compile()
    signed = jax.block_until_ready(compiled(images))
    assert shares == expected_shares, (name, shares)
    assert signed.image.dtype == images.dtype, name
    assert signed.image.sharding.is_equivalent_to(images.sharding, 4), (name, signed.image.sharding)
    for array in signed:  # every device's copy is of the same signing
        assert all(
            np.array_equal(s.data, np.asarray(array)[s.index]) for s in array.addressable_shards
        )
    for image, ok, mark_id in zip(*jax.device_get(signed), strict=True):
        levels = ((image.astype(np.float32) + 1) * 127.5).round().astype(np.uint8)
        result = verifier.verify(stored(Image.fromarray(levels), compress_level=0))
        assert ok and result and result.mark_id == mark_id.tobytes().hex(), name
        assert result.mark_id not in seen, name
        seen.add(result.mark_id)
    return compiled.as_text()


def scanned(images):
    return jax.lax.scan(lambda _, image: (None, sign(image)), None, images)[1]


def untyped(images):
    """The signed pictures come from a constant, so only the program as a whole is sharded."""
    signed = jax.vmap(sign)(IMAGES)
    return signed._replace(image=signed.image + 0 * images)


def mapped(function, mesh, **options):
    return jax.shard_map(function, mesh=mesh, in_specs=P("batch"), out_specs=P("batch"), **options)


for kind, dtype in ((AxisType.Explicit, jnp.bfloat16), (AxisType.Auto, jnp.float16)):
    mesh, images = placed(kind, (4, 1), P("batch"), dtype)
    text = check(f"vmap, {kind}", jax.vmap(sign), images, [1] * 4)
    assert not any(name in text for name in ("all-gather", "all-reduce", "all-to-all")), kind
check("scan in shard_map", mapped(scanned, mesh), images, [1] * 4)
check("unchecked shard_map", mapped(jax.vmap(sign), mesh, check_vma=False), images, [1] * 4)

# Two devices hold each picture, or a half of it, and it must still be signed once.
mesh, images = placed(AxisType.Explicit, (2, 2), P("batch"))
check("shard_map with copies", mapped(jax.vmap(sign), mesh), images, [2, 2])
check("shard_map of one axis", mapped(jax.vmap(sign), mesh, axis_names={"batch"}), images, [2, 2])
mesh, images = placed(AxisType.Explicit, (2, 2), P("batch", "other"))
with jax.set_mesh(mesh):
    check("split by rows", jax.vmap(sign), images, [2, 2])
check(
    "split by rows", jax.vmap(sign), placed(AxisType.Auto, (2, 2), P("batch", "other"))[1], [1] * 4
)
with_copies = placed(AxisType.Auto, (2, 2), P("batch"))[1]
check("vmap with copies", jax.vmap(sign), with_copies, [1] * 4)
check("an image computed in the step", jax.vmap(lambda image: sign(-image)), with_copies, [1] * 4)
one_axis = mapped(jax.vmap(sign), with_copies.sharding.mesh, axis_names={"batch"})
check("shard_map of one automatic axis", one_axis, with_copies, [1] * 4)
by_picture = placed(AxisType.Auto, (4, 1), P("batch"))[1]
check("types with no mesh", untyped, by_picture, [1] * 4)
check("scan over copies", scanned, placed(AxisType.Auto, (2, 2), P())[1], [1] * 4)

images = placed(AxisType.Explicit, (4, 1), P("batch"))[1]
untraced = jax.vmap(sign)(images)
assert untraced.ok.all() and untraced.image.sharding.is_equivalent_to(images.sharding, 4)

for kind, spec in ((AxisType.Explicit, P("batch")), (AxisType.Auto, P("batch", "other"))):
    _, images = placed(kind, (2, 2), spec)
    with tempfile.TemporaryDirectory() as folder:
        outputs = [f"{folder}/{name}.png" for name in NAMES]
        files = rj.sign_files(images, sign.keywords["signer"], outputs, value_range=(-1, 1))
        for file, image in zip(files, IMAGES, strict=True):
            assert verifier.verify(file.output).mark_id == file.mark_id
            assert np.abs(np.asarray(Image.open(file.output)) / 127.5 - 1 - image).mean() < 0.05
            seen.add(file.mark_id)

print(len(seen), "pictures verified")
