"""Knowing a key's text by sight, so that no message repeats one that was given in error."""

import os
import re

ADVICE = "give the path of a key file, or a pipe such as <(printenv KEY)"
WITHHELD = f"an argument looks like a key's text, so it is not shown; {ADVICE}"

# How private keys are wrapped, or how they start.
MARKS = re.compile(
    r"PRIVATE[\s_+]KEY-----|-----BEGIN[ A-Z]*PRIVATE|^KEY-----"  # the last is a shell's split word
    r"|LS0tLS1CRUdJTi"  # a whole PEM file in base64, as CI systems store it
    r"|b3BlbnNzaC1rZXktdjE|openssh-key-v1"
    r"|CAQ[AE]wBQYDK2VwBCIE|300506032[bB]657004220420"  # Ed25519, in base64 and in hex
    r"|MII[\w+/]{3}IBA[AD][\w+/]{20}|3082[0-9a-fA-F]{4}020100(?:30|02)"  # RSA
    r"""|["']d["']: ?["'][\w-]{43}"""  # a JSON web key
)
# A line from within a key, or a bare seed: 32 bytes or more of base64, with no extension after it.
BASE64_WORD = re.compile(r"(?<![\w+/.-])[A-Za-z0-9+/]{43,}(?![\w+/-]|\.\w)")
# Two in five of base64's characters are capitals, and as many are small. Few paths come near.
LEAST_OF_EACH_CASE = 0.2


def holds_key(text: str) -> bool:
    return bool(MARKS.search(text)) or any(map(_is_random, BASE64_WORD.findall(text)))


def censored(message: str) -> str:
    """All of it goes, since nothing shows where a key's last line ends."""
    return WITHHELD if holds_key(message) else message


def _is_random(word: str) -> bool:
    rarer_case = min(sum(map(str.isupper, word)), sum(map(str.islower, word)))
    if rarer_case < LEAST_OF_EACH_CASE * len(word):
        return False
    return not os.path.lexists(word) and not os.path.isdir(os.path.dirname(word).rstrip("/"))
