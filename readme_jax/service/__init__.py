"""The page and the HTTP API of `readme-jax serve`. Start at `server.py`."""
