"""Running one network over many patches: in slices on the CPU, in fixed batches on a GPU."""

import threading
from concurrent.futures import Future
from typing import Any

import numpy as np

from readme_jax.imaging.frame import GRID, Array

PICTURE = GRID * GRID  # patches
BATCH_SIZES = (PICTURE // 2, PICTURE, 4 * PICTURE)  # half a picture is one side of ERPA


class SlicedRunner:
    """A few patches at a time, so that their activations stay in the CPU's cache."""

    def __init__(self, session: Any, slice_size: int) -> None:
        self.session, self.slice_size = session, slice_size
        self.names = [entry.name for entry in session.get_inputs()]
        self.takes_grey = session.get_inputs()[0].shape[1] == "channels"

    def __call__(self, *inputs: Array) -> Array:
        pixels = inputs[0]
        one_plane_broadcast = pixels.shape[1] > 1 and pixels.strides[1] == 0
        if self.takes_grey and one_plane_broadcast:
            output = self(pixels[:, :1], *inputs[1:])
            return np.broadcast_to(output, pixels.shape) if output.ndim == 4 else output
        outputs = []
        for start in range(0, len(inputs[0]), self.slice_size):
            parts = (np.ascontiguousarray(x[start : start + self.slice_size]) for x in inputs)
            outputs.append(self.session.run(None, dict(zip(self.names, parts, strict=True)))[0])
        return outputs[0] if len(outputs) == 1 else np.concatenate(outputs)


class BoundRunner:
    """Fixed shapes and device buffers that are bound once, and warmed up at once.

    Threads that call while the device is busy are served together by the next run.
    """

    def __init__(self, session: Any, device: str, shapes: list[tuple[int, ...]]) -> None:
        from onnxruntime import OrtValue

        self.session = session
        self.running, self.queueing = threading.Lock(), threading.Lock()
        self.waiting: list[tuple[tuple[Array, ...], Future[Array]]] = []
        self.bound = {}
        for size in BATCH_SIZES:
            binding = session.io_binding()
            hosts = [np.zeros((size, *shape), np.float32) for shape in shapes]
            values = [OrtValue.ortvalue_from_numpy(host.copy(), device, 0) for host in hosts]
            for entry, value in zip(session.get_inputs(), values, strict=True):
                binding.bind_ortvalue_input(entry.name, value)
            binding.bind_output(session.get_outputs()[0].name, device)
            session.run_with_iobinding(binding)
            self.bound[size] = binding, hosts, values

    def __call__(self, *inputs: Array) -> Array:
        result: Future[Array] = Future()
        with self.queueing:
            self.waiting.append((inputs, result))
        with self.running:
            if not result.done():
                self._serve_waiting()
        return result.result()

    def _serve_waiting(self) -> None:
        with self.queueing:
            requests, self.waiting = self.waiting, []
        try:
            joined = [np.concatenate(x) for x in zip(*(r[0] for r in requests), strict=True)]
            most = BATCH_SIZES[-1]
            starts = range(0, len(joined[0]), most)
            output = np.concatenate([self._run([x[i : i + most] for x in joined]) for i in starts])
        except BaseException as error:  # every waiting thread must hear of it
            for _, result in requests:
                result.set_exception(error)
            return
        for inputs, result in requests:
            result.set_result(output[: len(inputs[0])])
            output = output[len(inputs[0]) :]

    def _run(self, inputs: list[Array]) -> Array:
        count = len(inputs[0])
        binding, hosts, values = self.bound[min(size for size in BATCH_SIZES if size >= count)]
        for given, host, value in zip(inputs, hosts, values, strict=True):
            host[:count] = given
            value.update_inplace(host)
        self.session.run_with_iobinding(binding)
        return binding.copy_outputs_to_cpu()[0][:count]
