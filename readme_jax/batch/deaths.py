"""Finding the file that kills a Ray worker, which Ray would otherwise try again for ever.

Ray restarts a dead worker under the same id, and gives it the same files. From then on the worker
notes each file before it starts on it, in Ray's own store, where the note outlives it. So a cluster
whose workers never die pays nothing.
"""

import pickle
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from ray.experimental.internal_kv import _internal_kv_get, _internal_kv_put

from readme_jax.batch.jobs import CRASHED
from readme_jax.batch.plan import Task
from readme_jax.errors import Refusal

MOST_DEATHS = 2  # on one file; a single one may be a machine that was taken away


class DeathWatch:
    def __init__(self, worker_id: str) -> None:
        self._name = f"readme-jax deaths {worker_id}"
        noted = _internal_kv_get(self._name)
        self._deaths: Counter[str] = pickle.loads(noted) if noted else Counter()

    @contextmanager
    def __call__(self, task: Task) -> Iterator[None]:
        if self._deaths[task.path] >= MOST_DEATHS:
            raise Refusal(CRASHED)
        self._note(self._deaths + Counter([task.path]))  # true unless it is taken back
        try:
            yield
        except Exception:
            self._note(self._deaths)
            raise
        self._note(self._deaths)

    def _note(self, deaths: Counter[str]) -> None:
        _internal_kv_put(self._name, pickle.dumps(deaths), overwrite=True)
