"""Runs a network on many patches: in slices on a CPU, and in fixed-size batches on a GPU."""

import threading
from concurrent.futures import Future
from typing import Any

import numpy as np

from readme_jax.imaging.frame import GRID, Array

# Every run on a GPU is padded to this many patches, those of one picture. The size is fixed because
# cuDNN plans its convolutions again whenever the input's shape changes.
GPU_BATCH_PATCHES = GRID * GRID


class SlicedRunner:
    """Runs a network on a few patches at a time, so that activations stay in the CPU's cache."""

    def __init__(self, session: Any, slice_size: int) -> None:
        self.session, self.slice_size = session, slice_size
        self.names = [entry.name for entry in session.get_inputs()]
        self.takes_grey = session.get_inputs()[0].shape[1] == "channels"

    def __call__(self, *inputs: Array) -> Array:
        pixels = inputs[0]
        # A grey patch may come as one plane broadcast to three channels. A network that accepts a
        # single channel is then given only that plane.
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
    """Runs a network on fixed-size batches, in device buffers that are allocated only once.

    Calls that arrive from other threads while the device is busy are joined into the next run.
    """

    def __init__(self, session: Any, device: str, shapes: list[tuple[int, ...]]) -> None:
        from onnxruntime import OrtValue

        self.session = session
        self.running, self.queueing = threading.Lock(), threading.Lock()
        self.waiting: list[tuple[tuple[Array, ...], Future[Array]]] = []
        self.binding = session.io_binding()
        self.hosts = [np.zeros((GPU_BATCH_PATCHES, *shape), np.float32) for shape in shapes]
        self.values = [OrtValue.ortvalue_from_numpy(host.copy(), device, 0) for host in self.hosts]
        for entry, value in zip(session.get_inputs(), self.values, strict=True):
            self.binding.bind_ortvalue_input(entry.name, value)
        self.binding.bind_output(session.get_outputs()[0].name, device)

    def __call__(self, *inputs: Array) -> Array:
        result: Future[Array] = Future()
        with self.queueing:
            self.waiting.append((inputs, result))
        with self.running:
            if not result.done():
                self._serve_waiting()
        return result.result()

    def _serve_waiting(self) -> None:
        """Runs all the queued requests together, and gives each its part of the output."""
        with self.queueing:
            requests, self.waiting = self.waiting, []
        try:
            joined = [np.concatenate(x) for x in zip(*(r[0] for r in requests), strict=True)]
            starts = range(0, len(joined[0]), GPU_BATCH_PATCHES)
            batches = ([x[start : start + GPU_BATCH_PATCHES] for x in joined] for start in starts)
            output = np.concatenate([self._run(batch) for batch in batches])
        except BaseException as error:  # passed on to every waiting thread
            for _, result in requests:
                result.set_exception(error)
            return
        for inputs, result in requests:
            result.set_result(output[: len(inputs[0])])
            output = output[len(inputs[0]) :]

    def _run(self, inputs: list[Array]) -> Array:
        """Runs one batch of at most `GPU_BATCH_PATCHES`. Outputs for unused rows are dropped."""
        count = len(inputs[0])
        for given, host, value in zip(inputs, self.hosts, self.values, strict=True):
            host[:count] = given
            value.update_inplace(host)
        self.session.run_with_iobinding(self.binding)
        return self.binding.copy_outputs_to_cpu()[0][:count]
