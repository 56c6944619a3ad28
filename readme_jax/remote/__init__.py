"""Files at URLs. `store_for` returns the `Store` that reads and writes them.

S3 and web servers each have a class of their own, and any other fsspec URL uses a generic one.
Importing this package loads fsspec, so the rest of the library imports it only when it meets a URL.
"""

import os
import threading
from functools import cache
from urllib.parse import urlsplit

from readme_jax.errors import ReadmeError, StorageFailure, reason
from readme_jax.remote.store import Entry, Info, MissingBucket, Store
from readme_jax.urls import is_web, without_credentials

try:
    import fsspec  # noqa: F401
except ImportError:
    raise ReadmeError("URLs need the `data` extra: pip install fsspec s3fs") from None

__all__ = ["Entry", "Info", "MissingBucket", "Store", "store_for"]

_connecting = threading.Lock()


def store_for(url: str) -> Store:
    """Returns the store that holds this URL. Threads may share it.

    Raises:
        StorageFailure: if the scheme is unknown, its client is not installed, or the login fails.
    """
    scheme, _, rest = url.partition("://")
    try:
        # One client serves all web servers, since a list of URLs may name millions of hosts.
        root = "http://" if is_web(url) else f"{scheme}://{urlsplit('//' + rest).netloc}/"
        with _connecting:
            return _connect(root, os.getpid())
    except Exception as error:  # the clients' errors share no base class
        raise StorageFailure(without_credentials(f"cannot open {url}: {reason(error)}")) from None


@cache
def _connect(root: str, process_id: int) -> Store:
    """Makes a store's client. It is cached by process too, as connections do not survive a fork."""
    if is_web(root):
        from readme_jax.remote.web import WebStore

        return WebStore()
    if root.startswith(("s3://", "s3a://")):
        from readme_jax.remote.s3 import S3Store

        return S3Store()
    from readme_jax.remote.generic import GenericStore

    return GenericStore(root)
