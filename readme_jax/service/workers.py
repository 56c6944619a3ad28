"""The processes that check uploads, and the queue for them.

A stranger's file may crash a decoder or keep it busy for ever. A process can be killed and
replaced, which a thread cannot.
"""

import asyncio
import logging
import multiprocessing
import signal
import warnings
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http import HTTPStatus
from typing import Any

from readme_jax.errors import ReadmeError, reason
from readme_jax.service.failures import Failure, busy
from readme_jax.service.settings import Settings

CLIENT_LEFT = 499  # the status that nginx logs when a client disconnects; it is never sent

log = logging.getLogger(__name__)


class Workers:
    """The pool of worker processes. The constructor waits until each has loaded the models.

    Raises:
        ReadmeError: if a worker cannot load the models.
    """

    def __init__(self, settings: Settings) -> None:
        self._limits, self._admitted = settings.limits, 0
        self._threads = ThreadPoolExecutor(settings.workers)
        self._idle: asyncio.Queue[_Worker] = asyncio.Queue()
        self._all = [_Worker(settings.for_worker(number)) for number in range(settings.workers)]
        try:
            for worker in self._all:
                worker.load()
            for worker in self._all:
                worker.wait_until_loaded()
                self._idle.put_nowait(worker)
        except BaseException:
            self.close()
            raise

    def check_room(self) -> None:
        if self._admitted >= len(self._all) + self._limits.queue:
            raise busy()

    async def run(self, gone: Callable[[], Awaitable[bool]], method: str, *arguments: Any) -> Any:
        """Waits for a free worker, calls a method of its `Checker`, and returns the result.

        Args:
            gone: returns whether the client has disconnected, in which case no work is done.
        """
        self.check_room()
        self._admitted += 1
        try:
            worker = await self._turn()
            try:
                if await gone():
                    raise Failure(CLIENT_LEFT, "the client left")
                loop = asyncio.get_running_loop()
                return await loop.run_in_executor(self._threads, worker.call, method, arguments)
            except asyncio.CancelledError:
                worker.kill()  # otherwise the next request would get this one's answer
                raise
            finally:
                self._idle.put_nowait(worker)
        finally:
            self._admitted -= 1

    async def _turn(self) -> "_Worker":
        try:
            async with asyncio.timeout(self._limits.seconds):
                return await self._idle.get()
        except TimeoutError:
            raise busy() from None

    def close(self) -> None:
        for worker in self._all:
            worker.kill()
        self._threads.shutdown()


class _Worker:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._start()

    def _start(self) -> None:
        # The process is spawned, since ONNX Runtime's sessions and JAX do not survive a fork.
        spawn = multiprocessing.get_context("spawn")
        self._pipe, theirs = spawn.Pipe()
        self._process = spawn.Process(target=_work, args=(theirs,))
        self._process.start()
        theirs.close()

    def load(self) -> None:
        with suppress(OSError):  # the process has died, which `wait_until_loaded` reports
            self._pipe.send(self._settings)

    def wait_until_loaded(self) -> None:
        try:
            problem = self._pipe.recv()
        except (EOFError, OSError):
            problem = "a worker died while loading the models; try a lower --jobs"
        if problem:
            raise ReadmeError(problem)

    def call(self, method: str, arguments: tuple[Any, ...]) -> Any:
        if not self._process.is_alive():
            self._replace()
        seconds = self._settings.limits.seconds
        try:
            self._pipe.send((method, arguments))
            if not self._pipe.poll(seconds):
                self.kill()
                raise Failure(
                    HTTPStatus.GATEWAY_TIMEOUT, f"the check took over {seconds:g} seconds"
                )
            answer, bug = self._pipe.recv()
        except (EOFError, OSError):
            self.kill()
            answer, bug = None, "a worker crashed, or used up the memory"
        if bug:
            log.error("%s", bug)
            raise Failure(HTTPStatus.INTERNAL_SERVER_ERROR, "the check failed on the server")
        if isinstance(answer, Failure):
            raise answer
        return answer

    def _replace(self) -> None:
        self._pipe.close()
        self._start()
        self.load()
        try:
            self.wait_until_loaded()
        except ReadmeError as error:
            log.error("%s", error)
            self.kill()
            raise busy() from None

    def kill(self) -> None:
        self._process.kill()
        self._process.join()


def _work(pipe: Any) -> None:
    """Runs in a worker process, and answers calls until the server's end of the pipe closes."""
    # These signals reach the whole process group, but a check that is under way should finish.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.SIG_IGN)
    warnings.simplefilter("ignore")  # Pillow warns about each upload with damaged metadata
    from readme_jax.service.checker import Checker

    with suppress(EOFError, OSError):
        settings = pipe.recv()
        try:
            checker = Checker(settings)
        except ReadmeError as error:
            pipe.send(str(error))
            return
        pipe.send(None)
        while True:
            pipe.send(_answer(checker, *pipe.recv()))


def _answer(checker: Any, method: str, arguments: tuple[Any, ...]) -> tuple[Any, str | None]:
    """Calls a checker's method. Returns `(result or Failure, None)`, or `(None, error to log)`."""
    try:
        return getattr(checker, method)(*arguments), None
    except Failure as failure:
        return failure, None
    except ReadmeError as error:
        # The message may hold paths of the server's models or records, so it is only logged.
        return None, str(error)
    except Exception as error:  # one bad file never stops the rest
        return None, f"a check met an unexpected {type(error).__name__}: {reason(error)}"
