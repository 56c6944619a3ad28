"""The index of SIFT keypoints ("landmarks"): one SQLite file, which `docs/format.md` describes.

It is a cache of the records, and nothing in it is trusted. It uses a rollback journal, since a
write-ahead log would fail in a read-only folder and on a network disk. Each use opens the file
anew, so a long-lived reader sees a replaced file, and threads and forks share nothing.
"""

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from readme_jax.errors import Refusal, StorageFailure, reason
from readme_jax.imaging.frame import Array
from readme_jax.records.bindings import ID_BYTES
from readme_jax.tracing.landmarks import CHECK_BITS, projection_checksum
from readme_jax.tracing.voting import POSE_BITS, Hits

INDEX_NAME = "landmarks.sqlite"
APPLICATION_ID = int.from_bytes(b"RJLM")
VERSION = 1
# SQLite's timeout for a lock. Readers and a writer wait for each other, but normally far less.
BUSY_SECONDS = 60
WRITER_CACHE_KILOBYTES = 200_000
# The most keypoints that are stored under one hash key. A key that common cannot tell pictures
# apart, and the limit keeps a lookup fast however many pictures share a logo.
MAX_LANDMARKS_PER_KEY = 16
CHECK_MASK = (1 << CHECK_BITS) - 1

SCHEMA = (
    "CREATE TABLE about (projection TEXT NOT NULL, opencv TEXT NOT NULL, ids BLOB NOT NULL)",
    "CREATE TABLE pictures (number INTEGER PRIMARY KEY AUTOINCREMENT, content BLOB UNIQUE)",
    "CREATE TABLE records (mark_id BLOB PRIMARY KEY, picture INTEGER, message BLOB) WITHOUT ROWID",
    "CREATE INDEX records_by_picture ON records (picture)",
    "CREATE TABLE landmarks (code INTEGER, place INTEGER, PRIMARY KEY (code, place)) WITHOUT ROWID",
)
# What reading a damaged file can raise. SQLite does not check the types of the values in it.
DAMAGE = (sqlite3.DatabaseError, TypeError, ValueError, OverflowError, AttributeError)
# These SQLite errors come from the disk or another process, so they do not mark the file damaged.
NOT_DAMAGE = ("BUSY", "LOCKED", "CANTOPEN", "READONLY", "PERM", "FULL", "IOERR")


class Unusable(Refusal):
    """The file is damaged, or is not a landmark index that this version can use."""


class Inaccessible(Refusal, StorageFailure):
    """The file cannot be opened, read or written just now."""


@dataclass(frozen=True)
class IndexEntry:
    """What the index holds of one record."""

    mark_id: str
    # A digest that is equal for all records of one picture. It is None if the record is damaged.
    content: bytes | None
    message: bytes | None
    # The picture's keypoints: their descriptor hashes, and their packed positions, sizes and
    # angles. They are needed only for the first record with this `content`.
    codes: Array | None = None
    poses: Array | None = None


def ids_digest(ids: Array) -> bytes:
    """Returns the XOR of `(n, 16)` bytes of ids, as an order-independent checksum of the set."""
    return bytes(np.bitwise_xor.reduce(ids.view(np.uint64), 0).tobytes())


def is_landmark_index(path: Path) -> bool:
    """Tells whether a file is empty or has our header, whatever the state of the rest of it."""
    with suppress(OSError), path.open("rb") as file:
        header = file.read(72)
        return not header or header[68:] == APPLICATION_ID.to_bytes(4)
    return False


@contextmanager
def open_to_read(path: Path) -> Iterator["Index"]:
    """Opens an index to read it.

    Raises:
        Unusable, Inaccessible: at once, or from any of its methods.
    """
    # The mode is "rw" so that SQLite can roll back the journal of a writer that was killed, which a
    # read-only connection cannot do. If the file is write-protected, SQLite opens it read-only.
    with _connected(path, "rw") as connection:
        index = Index(connection)
        with _translating_errors():
            connection.execute("PRAGMA query_only = ON")
        index.check_version()
        yield index


@contextmanager
def open_to_write(path: Path) -> Iterator["Index"]:
    """Opens an index to change it, and makes an empty one if there is none."""
    with _connected(path, "rwc") as connection:
        index = Index(connection)
        with _translating_errors():
            # The cache holds a whole transaction, so readers are locked out only during its commit.
            connection.execute(f"PRAGMA cache_size = -{WRITER_CACHE_KILOBYTES}")
            connection.execute("PRAGMA secure_delete = ON")
        index.create_if_empty()
        index.check_version()
        yield index


@contextmanager
def _connected(path: Path, mode: str) -> Iterator[sqlite3.Connection]:
    if os.path.lexists(path) and not path.is_file():
        raise Inaccessible("is not a file")
    with _translating_errors():
        uri = f"{path.absolute().as_uri()}?mode={mode}"
        connection = sqlite3.connect(uri, timeout=BUSY_SECONDS, isolation_level=None, uri=True)
    with closing(connection):
        yield connection


@contextmanager
def _translating_errors() -> Iterator[None]:
    try:
        yield
    except DAMAGE as error:
        name = getattr(error, "sqlite_errorname", "").removeprefix("SQLITE_")
        if name.startswith(NOT_DAMAGE):
            raise Inaccessible(f"cannot be used: {reason(error)}") from None
        raise Unusable("is damaged") from None


class Index:
    """An open index, for one thread. Each change is one transaction, so it is safe to kill."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._execute = connection.execute

    @_translating_errors()
    def check_version(self) -> None:
        """Refuses a file that is not an index, or that an incompatible version made."""
        if self._execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
            raise Unusable("is empty, or is not a landmark index")
        if (
            self._execute("PRAGMA user_version").fetchone()[0] != VERSION
            or self._execute("SELECT projection FROM about").fetchone()[0] != projection_checksum()
        ):
            raise Unusable("was made by another version of readme-jax")
        if not {sql for (sql,) in self._execute("SELECT sql FROM sqlite_master")} >= set(SCHEMA):
            raise Unusable("is damaged")

    @_translating_errors()
    def check_integrity(self) -> None:
        """Reads the whole file, and refuses it if any page is damaged."""
        if self._execute("PRAGMA integrity_check(1)").fetchone()[0] != "ok":
            raise Unusable("is damaged")

    @_translating_errors()
    def hits(self, probes: Array) -> Hits:
        """Returns the stored keypoints whose hash has the same leading bits as any of `probes`."""
        lowest = np.unique(probes & ~CHECK_MASK)
        rows = self._execute(
            "SELECT code, place FROM json_each(?) CROSS JOIN landmarks"
            " ON code BETWEEN value AND value + ? LIMIT ?",
            (json.dumps(lowest.tolist()), CHECK_MASK, MAX_LANDMARKS_PER_KEY * len(lowest)),
        )
        codes, places = np.fromiter(rows, np.dtype((np.int64, 2))).T
        return Hits(codes, places >> POSE_BITS, places & (1 << POSE_BITS) - 1)

    @_translating_errors()
    def signings(self, picture: int) -> dict[str, bytes | None]:
        """Returns the ids of a picture's records, each with its watermark's bytes if known."""
        return _messages(
            self._execute("SELECT mark_id, message FROM records WHERE picture = ?", (picture,))
        )

    @_translating_errors()
    def messages(self, mark_ids: Iterable[str]) -> dict[str, bytes | None]:
        """Maps each of these ids that is in the index to its watermark's bytes, or to None."""
        query = "SELECT mark_id, message FROM records WHERE mark_id = ?"
        return _messages(
            row for each in mark_ids for row in self._execute(query, (bytes.fromhex(each),))
        )

    @_translating_errors()
    def lacks_any(self, ids: Array) -> bool:
        """Returns whether the index lacks any of these record ids, given as `(n, 16)` bytes."""
        if self._execute("SELECT ids FROM about").fetchone()[0] == ids_digest(ids):
            return False
        query = "SELECT 1 FROM records WHERE mark_id = ?"
        return any(not self._execute(query, (each.tobytes(),)).fetchone() for each in ids[::-1])

    @_translating_errors()
    def some_ids(self, count: int) -> list[str]:
        """Gives up to `count` ids. Ids are hashes, so the lowest are a fair sample."""
        rows = self._execute("SELECT mark_id FROM records ORDER BY mark_id LIMIT ?", (count,))
        return [mark_id.hex() for (mark_id,) in rows]

    @_translating_errors()
    def all_ids(self) -> tuple[set[str], set[str]]:
        """Gives the ids of the records that were indexed, and of those that were damaged."""
        sound, damaged = set[str](), set[str]()
        for mark_id, picture in self._execute("SELECT mark_id, picture FROM records"):
            (damaged if picture is None else sound).add(mark_id.hex())
        return sound, damaged

    @_translating_errors()
    def picture_with(self, content: bytes | None) -> int | None:
        row = self._execute("SELECT number FROM pictures WHERE content = ?", (content,)).fetchone()
        return None if row is None else int(row[0])

    def create_if_empty(self) -> None:
        with self._transaction():
            if not self._execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                self._execute(f"PRAGMA application_id = {APPLICATION_ID}")
                self._execute(f"PRAGMA user_version = {VERSION}")
                for statement in SCHEMA:
                    self._execute(statement)
                about = projection_checksum(), cv2.__version__, bytes(ID_BYTES)
                self._execute("INSERT INTO about VALUES (?, ?, ?)", about)

    def add(self, entries: Sequence[IndexEntry]) -> None:
        """Adds records, or replaces those that are there already."""
        with self._transaction():
            known = self.messages(entry.mark_id for entry in entries)
            self._toggle_in_digest([each.mark_id for each in entries if each.mark_id not in known])
            for entry in entries:
                picture = self.picture_with(entry.content)
                if picture is None and entry.codes is not None and entry.poses is not None:
                    picture = self._add_picture(entry.content, entry.codes, entry.poses)
                row = bytes.fromhex(entry.mark_id), picture, entry.message
                self._execute("INSERT OR REPLACE INTO records VALUES (?, ?, ?)", row)

    def remove(self, mark_ids: Iterable[str]) -> None:
        """Removes records, and the keypoints of any picture that is left with no record."""
        with self._transaction():
            known = list(self.messages(mark_ids))
            self._toggle_in_digest(known)
            rows = [(bytes.fromhex(each),) for each in known]
            self._connection.executemany("DELETE FROM records WHERE mark_id = ?", rows)
            unused = "pictures WHERE NOT EXISTS (SELECT 1 FROM records WHERE picture = number)"
            if self._execute(f"SELECT 1 FROM {unused}").fetchone():
                # This scans the whole table. An SQL index by picture would double the file's size.
                self._execute(
                    f"DELETE FROM landmarks WHERE place >> ? IN (SELECT number FROM {unused})",
                    (POSE_BITS,),
                )
                self._execute(f"DELETE FROM {unused}")

    def _add_picture(self, content: bytes | None, codes: Array, poses: Array) -> int:
        picture = self._execute("INSERT INTO pictures (content) VALUES (?)", (content,)).lastrowid
        assert picture is not None
        self._connection.executemany(
            "INSERT OR IGNORE INTO landmarks SELECT :code, :place WHERE"
            f" (SELECT count(*) FROM landmarks WHERE code BETWEEN :code & ~{CHECK_MASK}"
            f" AND :code | {CHECK_MASK}) < {MAX_LANDMARKS_PER_KEY}",
            (
                {"code": code, "place": picture << POSE_BITS | pose}
                for code, pose in zip(codes.tolist(), poses.tolist(), strict=True)
            ),
        )
        return picture

    def _toggle_in_digest(self, mark_ids: Sequence[str]) -> None:
        digest = self._execute("SELECT ids FROM about").fetchone()[0]
        ids = np.frombuffer(digest + bytes.fromhex("".join(mark_ids)), np.uint8)
        self._execute("UPDATE about SET ids = ?", (ids_digest(ids.reshape(-1, ID_BYTES)),))

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with _translating_errors(), self._connection:
            self._execute("BEGIN IMMEDIATE")
            yield


def _messages(rows: Iterable[tuple[bytes, object]]) -> dict[str, bytes | None]:
    return {name.hex(): message if isinstance(message, bytes) else None for name, message in rows}
