"""The `readme-jax` command."""
