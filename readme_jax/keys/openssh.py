"""One line of OpenSSH's `allowed_signers` or `authorized_keys`, as ssh-keygen(1) and sshd(8) say.

    [principals] [options] type base64 [comment]

Where OpenSSH would take a slip for a name or a comment, and so lose a date or a key, the line is
refused. No message quotes the line, which might be a secret that was pasted in the wrong place.
"""

import re
import unicodedata
from dataclasses import dataclass
from datetime import UTC, datetime
from difflib import get_close_matches
from fnmatch import fnmatchcase

from readme_jax.errors import Refusal

NAMESPACE = "readme-jax"  # what `namespaces=` must allow, so that a key kept for Git signs no photo

QUOTED = r'"(?:\\"|[^"])*+"'
FIELD = rf'(?:[^\s"]|{QUOTED})++'
KIND = r"(?:ssh|ecdsa|sk|rsa|webauthn)-[\w.@-]{1,64}+"
MOST_FIELDS = 8  # before the key. Only two are right, but more deserve a message of their own
LINE = re.compile(
    rf"(?P<fields>(?:{FIELD}\s++){{0,{MOST_FIELDS}}}?)"
    rf"(?P<kind>{KIND})\s++(?P<rest>(?P<base64>AAAA\S*+)\s*+(?P<comment>.*))",
    re.ASCII,
)
OPTION = re.compile(rf'(?:[^,"]|{QUOTED})++')
TIME = re.compile(r"(\d{4})(\d\d)(\d\d)(?:(\d\d)(\d\d)(\d\d)?)?(Z|UTC)?", re.ASCII | re.IGNORECASE)

SIGNING_OPTIONS = {"cert-authority", "namespaces", "valid-after", "valid-before", "expiry-time"}
# What sshd lets a login do has no bearing on pictures.
LOGIN_OPTION = re.compile(
    r"(no-)?((agent|port|x11)-forwarding|pty|user-rc|(touch|verify)-required)"
    r"|restrict|command|environment|from|permitlisten|permitopen|principals|tunnel"
)
# An option that limits a key, wherever in a line it stands.
LIMIT = re.compile(
    r"(?:valid[-_](?:after|before)|expiry[-_]time|namespaces)(?=\s*+=)|cert-authority|@revoked\b",
    re.IGNORECASE,
)
SPELLING_LIKENESS = 0.8  # from which a word is taken for a misspelt option
MOST_PRINCIPALS = 100  # that are tried as the key's name
KIND_ALIASES = {"rsa-sha2-256": "ssh-rsa", "rsa-sha2-512": "ssh-rsa"}
CERTIFICATE_SUFFIX = "-cert-v01@openssh.com"

REVOKED = "is marked as revoked"
AUTHORITY = "is a certificate authority, and a picture carries no certificate"
CERTIFICATE = "is an SSH certificate, whose issuer and dates are not checked; give the plain key"
TOKEN = "belongs to a hardware token, which cannot sign pictures"
MARKERS = {"@revoked": REVOKED, "@cert-authority": AUTHORITY}  # as `known_hosts` has them


@dataclass(frozen=True)
class Line:
    kind: str
    base64: str
    name: str | None = None
    valid_after: int | None = None
    valid_before: int | None = None
    barred: str | None = None  # why the key cannot vouch for pictures


def parse_line(text: str) -> Line | None:
    """Gives None if the line holds no key, and raises `Refusal` if it cannot be understood."""
    if not (line := LINE.fullmatch(text)):
        return None
    if cause := misplaced_in(line["rest"]):
        raise Refusal(cause)
    kind = KIND_ALIASES.get(line["kind"], line["kind"])
    fields = re.findall(FIELD, line["fields"], re.ASCII)
    if fields and (marked := MARKERS.get(fields[0].lower())):
        return Line(kind, line["base64"], barred=marked)
    principals, options = _principals_and_options(fields)
    name = None if principals is None else _first_allowed(principals)
    start = _seconds(options["valid-after"]) if "valid-after" in options else None
    ends = [_seconds(options[o]) for o in ("valid-before", "expiry-time") if o in options]
    if start is not None and ends and min(ends) <= start:
        raise Refusal("has a valid-before that is not later than its valid-after")
    barred = barred_kind(kind) or _barred_by(options)
    if principals is not None and name is None:
        barred = "is allowed for nobody: each of its names is ruled out by a !"
    name = name or line["comment"] or None
    return Line(kind, line["base64"], name, start, min(ends, default=None), barred)


def barred_kind(kind: str) -> str | None:
    """Says why a key of this OpenSSH type cannot be used, where loading it would not."""
    if kind.endswith(CERTIFICATE_SUFFIX):
        return CERTIFICATE
    return TOKEN if kind.startswith("sk-") else None


def misplaced_in(comment: str) -> str | None:
    """Says what a key's comment holds that was surely not meant as a comment, if anything."""
    if re.search(rf"{KIND}\s+AAAA|-----BEGIN", comment):
        return "holds a second key; put each on a line of its own"
    if option := LIMIT.search(comment):
        return f"has {option[0].lower()} after its key, where it does nothing; put it before"
    return None


def odd_character_in(text: str) -> str | None:
    """Names a character that a web page or a word processor puts in place of a plain one."""
    for character in dict.fromkeys(text):
        looks_plain = unicodedata.category(character) in ("Zs", "Cf", "Pi", "Pf", "Pd")
        if looks_plain and not character.isascii():
            return unicodedata.name(character, "special character").lower()
    return None


def _principals_and_options(fields: list[str]) -> tuple[str | None, dict[str, str]]:
    """Principals come first in `allowed_signers`, and `authorized_keys` has none."""
    if not fields:
        return None, {}
    first, *others = fields
    if len(fields) == 1:
        return (None, _options(first)) if _looks_like_options(first) else (first, {})
    if len(others) == 1 and not LIMIT.search(first):
        return first, _options(others[0])
    if _looks_like_options(first) or _looks_like_options(others[0]):
        raise Refusal("has a space among its options; join them with commas alone")
    raise Refusal("has a name with a space and no quotes around it")


def _looks_like_options(field: str) -> bool:
    """A name may hold `=` too, as `CN=Ana` does, so an option must also sound like one."""
    for part in OPTION.findall(field):
        name, equals, value = part.lower().partition("=")
        if _is_option(name) or LIMIT.search(re.sub(QUOTED, "", part)):
            return True
        if equals and not name.startswith('"'):
            misspelt = get_close_matches(name[:32], SIGNING_OPTIONS, 1, SPELLING_LIKENESS)
            if misspelt or re.fullmatch(r"(19|2\d)\d\d-?[01]\d-?[0-3]\d\w*", _unquoted(value)):
                return True
    return False


def _is_option(name: str) -> bool:
    return name in SIGNING_OPTIONS or bool(LOGIN_OPTION.fullmatch(name))


def _first_allowed(principals: str) -> str | None:
    patterns = _unquoted(principals).split(",")
    names = [each for each in patterns if each and not each.startswith("!")]
    return next((name for name in names[:MOST_PRINCIPALS] if _allows(patterns, name)), None)


def _allows(patterns: list[str], word: str) -> bool:
    """Matches as OpenSSH does: `*` and `?` are wild, and a match that starts with `!` forbids."""

    def matches(pattern: str) -> bool:
        if "*" in pattern or "?" in pattern:
            return fnmatchcase(word, pattern.replace("[", "[[]"))
        return pattern == word

    matching = [pattern for pattern in patterns if matches(pattern.removeprefix("!"))]
    return bool(matching) and not any(pattern.startswith("!") for pattern in matching)


def _options(field: str) -> dict[str, str]:
    """An unknown option is refused, since a misspelt date would leave its key valid for ever."""
    options: dict[str, str] = {}
    for option in OPTION.findall(field):
        name, _, value = option.partition("=")
        name = name.lower()
        if not _is_option(name):
            raise Refusal("has an unknown option, or a name with a space and no quotes around it")
        if name in SIGNING_OPTIONS and name in options:
            raise Refusal(f"has {name} twice")
        if LIMIT.search(re.sub(QUOTED, "", value)):
            raise Refusal("has two options with no comma between them")
        options[name] = _unquoted(value)
    return options


def _unquoted(text: str) -> str:
    return re.sub(QUOTED, lambda quoted: quoted[0][1:-1].replace('\\"', '"'), text)


def _seconds(text: str) -> int:
    """A date alone is its first second. Without a Z, it is in this machine's time zone."""
    try:
        if time := TIME.fullmatch(text):
            year, month, day, hour, minute, second = (int(n or 0) for n in time.groups()[:6])
            zone = UTC if time[7] else None
            return int(datetime(year, month, day, hour, minute, second, tzinfo=zone).timestamp())
    except (ValueError, OverflowError, OSError):
        pass
    raise Refusal("has a date that is not YYYYMMDD[Z] or YYYYMMDDHHMM[SS][Z]")


def _barred_by(options: dict[str, str]) -> str | None:
    if "cert-authority" in options:
        return AUTHORITY
    if "namespaces" in options and not _allows(options["namespaces"].split(","), NAMESPACE):
        return f"has namespaces that leave out {NAMESPACE}"
    return None
