"""Times one peer on some files, and prints JSON. It runs in the peers' own environment."""

import json
import sys
import tempfile
import time
import types
from pathlib import Path
from typing import Any

import cv2
import numpy as np

BITS = np.random.default_rng(0).random(64) < 0.5


def embed(peer: str, pixels: Any) -> Any:
    if peer == "blind-watermark":
        marker = _blind()
        marker.read_img(img=pixels)
        marker.read_wm(BITS, mode="bit")
        return marker.embed().round().astype(np.uint8)
    encoder = _invisible().WatermarkEncoder()
    encoder.set_watermark("bits", BITS.astype(int).tolist())
    return encoder.encode(pixels, peer)


def reads_back(peer: str, pixels: Any) -> bool:
    try:
        if peer == "blind-watermark":
            found = _blind().extract(embed_img=pixels, wm_shape=len(BITS), mode="bit")
        else:
            found = _invisible().WatermarkDecoder("bits", len(BITS)).decode(pixels, peer)
    except RuntimeError:  # too small for it
        return False
    return bool(np.array_equal(np.asarray(found, bool), BITS))


def _invisible() -> Any:
    sys.modules.setdefault("torch", types.ModuleType("torch"))  # for a method that is not timed
    import imwatermark

    return imwatermark


def _blind() -> Any:
    import blind_watermark

    blind_watermark.bw_notes.close()
    return blind_watermark.WaterMark()


def posted(pixels: Any, scale: float) -> Any:
    small = cv2.resize(pixels, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    return cv2.imdecode(
        cv2.imencode(".jpg", small, (cv2.IMWRITE_JPEG_QUALITY, 75))[1], cv2.IMREAD_COLOR
    )


def run(peer: str, paths: list[str]) -> None:
    cv2.setNumThreads(1)
    embed(peer, np.full((300, 300, 3), 128, np.uint8))
    for path in paths:
        with tempfile.TemporaryDirectory() as folder:
            output, started = str(Path(folder, "marked.jpg")), time.perf_counter()
            cv2.imwrite(output, embed(peer, cv2.imread(path)), (cv2.IMWRITE_JPEG_QUALITY, 92))
            written = time.perf_counter()
            survived = [reads_back(peer, marked := cv2.imread(output))]
            seconds = [written - started, time.perf_counter() - written]
        survived += [reads_back(peer, posted(marked, scale)) for scale in (1, 0.75)]
        print(json.dumps({"seconds": seconds, "survived": survived}))


if __name__ == "__main__":
    run(sys.argv[1], sys.argv[2:])
