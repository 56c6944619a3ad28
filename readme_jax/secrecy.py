"""Recognises the text of a private key, so that no message repeats one given by mistake."""

import os
import re

ADVICE = "give the path of a key file, or a pipe such as <(printenv KEY)"
WITHHELD = f"an argument looks like a key's text, so it is not shown; {ADVICE}"

# The fixed text with which each common encoding of a private key starts or ends.
KEY_MARKERS = re.compile(
    r"PRIVATE[\s_+]KEY-----|-----BEGIN[ A-Z]*PRIVATE"  # PEM
    r"|^KEY-----"  # the end of a PEM header that a shell has split at its spaces
    r"|LS0tLS1CRUdJTi"  # a whole PEM file in base64, as CI systems store it
    r"|b3BlbnNzaC1rZXktdjE|openssh-key-v1"  # OpenSSH, in base64 and decoded
    r"|CAQ[AE]wBQYDK2VwBCIE|300506032[bB]657004220420"  # Ed25519, in base64 and in hex
    r"|MII[\w+/]{3}IBA[AD][\w+/]{20}|3082[0-9a-fA-F]{4}020100(?:30|02)"  # RSA, likewise
    r"""|["']d["']: ?["'][\w-]{43}"""  # the private field of a JSON web key
)
# Matches 32 bytes or more of base64 with no file extension after it. This catches a bare seed, or a
# line from the middle of a key, which has none of the markers above.
BASE64_WORD = re.compile(r"(?<![\w+/.-])[A-Za-z0-9+/]{43,}(?![\w+/-]|\.\w)")
URL = re.compile(r"(?<![a-z0-9])[a-z][a-z0-9]{1,15}://\S+", re.IGNORECASE)
# One word or number in a name: "DayOne2026" has three, and "JPEG" has one.
NAME_PART = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+|\+")

# Limits that tell random base64 from a file name. In random base64, 41% of the characters are upper
# case, 41% are lower case, 1.6% are slashes, and 47% start a new `NAME_PART` with no slash before
# it. Text is taken for a key only if it meets all three limits.
MIN_SHARE_OF_EACH_CASE = 0.2
MAX_SHARE_OF_SLASHES = 0.15
MIN_SHARE_OF_PART_STARTS = 0.18


def holds_key(text: str) -> bool:
    """Returns whether the text seems to contain a private key, or a part of one.

    Within a URL only a key's markers count, because its tokens and object names are often random.
    """
    if KEY_MARKERS.search(text):
        return True
    words = BASE64_WORD.findall(URL.sub(" ", text))
    return any(_looks_random(word) and not _is_local_path(word) for word in words)


def censored(message: str) -> str:
    """Returns the message, or `WITHHELD` if it contains a key.

    The whole message is replaced, because there is no safe way to tell where the key ends.
    """
    return WITHHELD if holds_key(message) else message


def _looks_random(word: str) -> bool:
    """Returns whether a word in base64's alphabet looks like random bytes rather than a path."""
    rarer_case = min(sum(map(str.isupper, word)), sum(map(str.islower, word)))
    part_starts = sum(len(NAME_PART.findall(name)) - 1 for name in word.split("/") if name)
    return (
        rarer_case >= MIN_SHARE_OF_EACH_CASE * len(word)
        and word.count("/") <= MAX_SHARE_OF_SLASHES * len(word)
        and part_starts >= MIN_SHARE_OF_PART_STARTS * len(word)
    )


def _is_local_path(word: str) -> bool:
    """Returns whether the word names an existing file, or a new one in an existing folder."""
    return os.path.lexists(word) or os.path.isdir(os.path.dirname(word).rstrip("/"))
