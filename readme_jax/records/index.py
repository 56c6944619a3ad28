"""A store's index: for each record, its fingerprint and then its id, with nothing between."""

import numpy as np

from readme_jax.records.bindings import FINGERPRINT_BYTES, ID_BYTES, MOST_DIFFERING

NAME = "fingerprints.bin"
ENTRY_BYTES = FINGERPRINT_BYTES + ID_BYTES


def entry(fingerprint: bytes, mark_id: str) -> bytes:
    return fingerprint + bytes.fromhex(mark_id)


def entries(index: bytes) -> dict[str, bytes]:
    """Gives the index's entries by id. One that was cut short is left out."""
    starts = range(0, len(index) - ENTRY_BYTES + 1, ENTRY_BYTES)
    whole = (index[start : start + ENTRY_BYTES] for start in starts)
    return {each[FINGERPRINT_BYTES:].hex(): each for each in whole}


def nearest(index: bytes, fingerprint: bytes) -> list[str]:
    """Gives the ids whose fingerprints are near this one, the nearest first."""
    words = np.frombuffer(index, np.uint64, len(index) // ENTRY_BYTES * ENTRY_BYTES // 8)
    table, wanted = words.reshape(-1, ENTRY_BYTES // 8), np.frombuffer(fingerprint, np.uint64)
    distances = np.zeros(len(table), np.uint16)
    for column, word in enumerate(wanted):
        distances += np.bitwise_count(table[:, column] ^ word)
    near = np.flatnonzero(distances <= MOST_DIFFERING)
    ranked = table[near[np.argsort(distances[near], kind="stable")], len(wanted) :]
    return list(dict.fromkeys(row.tobytes().hex() for row in ranked))
