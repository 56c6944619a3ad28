"""Parses a line of OpenSSH's `allowed_signers` or `authorized_keys`: see ssh-keygen(1), sshd(8).

    [principals] [options] type base64 [comment]

OpenSSH reads some typing mistakes as a name or a comment, and so silently drops a date or a key. We
refuse those lines. No message quotes a line, since it might be a secret pasted in the wrong place.
"""

import re
import unicodedata
from dataclasses import dataclass
from datetime import UTC, datetime
from difflib import get_close_matches
from fnmatch import fnmatchcase

from readme_jax.errors import Refusal

# Our name in OpenSSH's `namespaces=` option. A key that has the option is trusted only if the
# option matches this name, so a key that is restricted to Git cannot vouch for a photo.
NAMESPACE = "readme-jax"

QUOTED = r'"(?:\\"|[^"])*+"'
FIELD = rf'(?:[^\s"]|{QUOTED})++'
KIND = r"(?:ssh|ecdsa|sk|rsa|webauthn)-[\w.@-]{1,64}+"
# A valid line has at most two fields before the key. We match more, so that the error can say what
# is wrong with them.
MAX_FIELDS = 8
LINE = re.compile(
    rf"(?P<fields>(?:{FIELD}\s++){{0,{MAX_FIELDS}}}?)"
    rf"(?P<kind>{KIND})\s++(?P<rest>(?P<base64>AAAA\S*+)\s*+(?P<comment>.*))",
    re.ASCII,
)
OPTION = re.compile(rf'(?:[^,"]|{QUOTED})++')
TIME = re.compile(r"(\d{4})(\d\d)(\d\d)(?:(\d\d)(\d\d)(\d\d)?)?(Z|UTC)?", re.ASCII | re.IGNORECASE)

SIGNING_OPTIONS = {"cert-authority", "namespaces", "valid-after", "valid-before", "expiry-time"}
# sshd's options that restrict a login. They are accepted and ignored.
LOGIN_OPTION = re.compile(
    r"(no-)?((agent|port|x11)-forwarding|pty|user-rc|(touch|verify)-required)"
    r"|restrict|command|environment|from|permitlisten|permitopen|principals|tunnel"
)
# Finds an option or marker that restricts a key. It is used to catch one in the wrong place.
LIMIT = re.compile(
    r"(?:valid[-_](?:after|before)|expiry[-_]time|namespaces)(?=\s*+=)|cert-authority|@revoked\b",
    re.IGNORECASE,
)
# A word counts as a misspelt option if difflib finds it at least this similar to one.
MIN_MISSPELLING_SIMILARITY = 0.8
# At most this many principals are tried as the key's name, which bounds the time for a long line.
MAX_PRINCIPALS = 100
KIND_ALIASES = {"rsa-sha2-256": "ssh-rsa", "rsa-sha2-512": "ssh-rsa"}
CERTIFICATE_SUFFIX = "-cert-v01@openssh.com"

# The reasons why a key is not trusted. Each completes a message that starts with where the key was
# found, such as "line 3 of allowed_signers".
REVOKED = "is marked as revoked"
AUTHORITY = "is a certificate authority, and a picture carries no certificate"
CERTIFICATE = "is an SSH certificate, whose issuer and dates are not checked; give the plain key"
TOKEN = "belongs to a hardware token, which cannot sign pictures"
MARKERS = {"@revoked": REVOKED, "@cert-authority": AUTHORITY}  # markers from `known_hosts`


@dataclass(frozen=True)
class Line:
    kind: str
    base64: str
    name: str | None = None
    valid_after: int | None = None
    valid_before: int | None = None
    barred: str | None = None  # why the key cannot vouch for pictures


def parse_line(text: str) -> Line | None:
    """Returns the parsed line, or None if it holds no key. Raises `Refusal` if it is malformed."""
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
    """Returns why a key of this OpenSSH type cannot be trusted, or None if it can.

    `cryptography` would load a certificate or a hardware token's key as if it were a plain key.
    """
    if kind.endswith(CERTIFICATE_SUFFIX):
        return CERTIFICATE
    return TOKEN if kind.startswith("sk-") else None


def misplaced_in(comment: str) -> str | None:
    """Returns an error message if a key's comment holds a second key or an option, or else None."""
    if re.search(rf"{KIND}\s+AAAA|-----BEGIN", comment):
        return "holds a second key; put each on a line of its own"
    if option := LIMIT.search(comment):
        return f"has {option[0].lower()} after its key, where it does nothing; put it before"
    return None


def odd_character_in(text: str) -> str | None:
    """Returns the name of the first non-ASCII space, quote, dash or invisible character, or None.

    Web pages and word processors put these in place of plain ones, and they are hard to see.
    """
    for character in dict.fromkeys(text):
        looks_plain = unicodedata.category(character) in ("Zs", "Cf", "Pi", "Pf", "Pd")
        if looks_plain and not character.isascii():
            return unicodedata.name(character, "special character").lower()
    return None


def _principals_and_options(fields: list[str]) -> tuple[str | None, dict[str, str]]:
    """Splits the fields before a key into its principals (None if absent) and its options.

    A line of `allowed_signers` starts with principals, and a line of `authorized_keys` has none.
    """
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
    """Returns whether a field is a list of options rather than of names.

    An `=` is not enough, since a name such as `CN=Ana` has one. Some part must be a known option,
    resemble one, or have a date as its value.
    """
    for part in OPTION.findall(field):
        name, equals, value = part.lower().partition("=")
        if _is_option(name) or LIMIT.search(re.sub(QUOTED, "", part)):
            return True
        if equals and not name.startswith('"'):
            misspelt = get_close_matches(name[:32], SIGNING_OPTIONS, 1, MIN_MISSPELLING_SIMILARITY)
            if misspelt or re.fullmatch(r"(19|2\d)\d\d-?[01]\d-?[0-3]\d\w*", _unquoted(value)):
                return True
    return False


def _is_option(name: str) -> bool:
    return name in SIGNING_OPTIONS or bool(LOGIN_OPTION.fullmatch(name))


def _first_allowed(principals: str) -> str | None:
    """Returns the first principal that no `!` pattern in the list excludes, or None."""
    patterns = _unquoted(principals).split(",")
    names = [each for each in patterns if each and not each.startswith("!")]
    return next((name for name in names[:MAX_PRINCIPALS] if _allows(patterns, name)), None)


def _allows(patterns: list[str], word: str) -> bool:
    """Returns whether `word` matches a list of patterns, by OpenSSH's rules.

    `*` and `?` are wildcards. The word must match at least one pattern. A pattern that starts with
    `!` is an exclusion: if it matches, the result is False.
    """

    def matches(pattern: str) -> bool:
        if "*" in pattern or "?" in pattern:
            return fnmatchcase(word, pattern.replace("[", "[[]"))
        return pattern == word

    matching = [pattern for pattern in patterns if matches(pattern.removeprefix("!"))]
    return bool(matching) and not any(pattern.startswith("!") for pattern in matching)


def _options(field: str) -> dict[str, str]:
    """Parses comma-separated options into a dict.

    An unknown option is refused, because ignoring a misspelt date would leave its key valid for
    ever.
    """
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
    """Converts an OpenSSH date to seconds since 1970.

    A date with no time means the start of that day. Without a final Z, it is in the local time
    zone.
    """
    try:
        if time := TIME.fullmatch(text):
            year, month, day, hour, minute, second = (int(n or 0) for n in time.groups()[:6])
            zone = UTC if time[7] else None
            return int(datetime(year, month, day, hour, minute, second, tzinfo=zone).timestamp())
    except (ValueError, OverflowError, OSError):
        pass
    raise Refusal("has a date that is not YYYYMMDD[Z] or YYYYMMDDHHMM[SS][Z]")


def _barred_by(options: dict[str, str]) -> str | None:
    """Returns why the options rule the key out for pictures, or None if they do not."""
    if "cert-authority" in options:
        return AUTHORITY
    if "namespaces" in options and not _allows(options["namespaces"].split(","), NAMESPACE):
        return f"has namespaces that leave out {NAMESPACE}"
    return None
