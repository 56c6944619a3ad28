"""Collections that move to a temporary file as they grow, so that a batch's memory is bounded."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import chain, islice

MAX_NAMES_IN_MEMORY = 20_000


def database(schema: str) -> sqlite3.Connection:
    """Returns a new SQLite database with these tables.

    SQLite keeps about 2 MB of it in memory. The rest goes to a nameless file in the temporary
    folder, which disappears when the database is closed or the process ends.
    """
    connection = sqlite3.connect("", isolation_level=None, check_same_thread=False)
    # One transaction that is never committed, with no journal, since nothing need survive a crash.
    connection.executescript(f"PRAGMA journal_mode=OFF; PRAGMA temp_store=FILE; {schema}; BEGIN")
    return connection


def encoded(name: str) -> bytes:
    """Returns bytes that sort as the name does. SQLite's text cannot hold every file name."""
    return name.encode(errors="surrogatepass")


def in_order(names: Iterable[str]) -> Iterator[str]:
    """Yields the names sorted, however many there are. It reads them all before it yields any."""
    remaining = iter(names)
    first = list(islice(remaining, MAX_NAMES_IN_MEMORY))
    if len(first) < MAX_NAMES_IN_MEMORY:
        yield from sorted(first)
        return
    with closing(database("CREATE TABLE names (name BLOB)")) as connection:
        rows = ((encoded(name),) for name in chain(first, remaining))
        connection.executemany("INSERT INTO names VALUES (?)", rows)
        first.clear()
        for (name,) in connection.execute("SELECT name FROM names ORDER BY name"):
            yield name.decode(errors="surrogatepass")


class TextSet:
    """A set of texts, of any size."""

    def __init__(self) -> None:
        self._connection = database("CREATE TABLE texts (text BLOB PRIMARY KEY) WITHOUT ROWID")

    def add(self, text: str) -> bool:
        """Adds the text, and returns whether it is new."""
        insert = "INSERT OR IGNORE INTO texts VALUES (?)"
        return self._connection.execute(insert, (encoded(text),)).rowcount > 0

    def __contains__(self, text: str) -> bool:
        found = self._connection.execute("SELECT 1 FROM texts WHERE text = ?", (encoded(text),))
        return found.fetchone() is not None

    def close(self) -> None:
        self._connection.close()
