"""The arguments of `serve`."""

from readme_jax.errors import ReadmeError


def serve() -> None:
    """Check pictures in a browser, or over HTTP."""
    raise ReadmeError("the server is not built yet")
