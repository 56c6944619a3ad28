"""The shipped model in pure JAX, for `readme_jax.jax`. Signing and verifying never import it."""
