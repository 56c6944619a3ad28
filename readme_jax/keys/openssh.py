"""One line of OpenSSH's `allowed_signers` or `authorized_keys`, as ssh-keygen(1) and sshd(8) say.

    [principals] [options] type base64 [comment]

No message quotes the line, which might be a secret pasted in the wrong place.
"""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from fnmatch import fnmatchcase

from readme_jax.errors import Refusal

NAMESPACE = "readme-jax"  # what `namespaces=` must allow, so that a key kept for Git signs no photo

QUOTED = r'"(?:\\"|[^"])*+"'
FIELD = rf'(?:[^\s"]|{QUOTED})++'
KIND = r"(?:ssh|ecdsa|sk|rsa|webauthn)-[\w.@-]{1,64}+"
MISPLACED_OPTION = r"(valid[-_](after|before)|expiry[-_]time|namespaces)(?=\s*=)|cert-authority"
LINE = re.compile(
    rf"(?P<fields>(?:{FIELD}\s++){{0,2}}?)"
    r"(?P<kind>(?:ssh|ecdsa|sk|rsa|webauthn)-[\w.@-]++)\s++(?P<base64>AAAA\S*+)\s*+(?P<comment>.*)",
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


@dataclass(frozen=True)
class Line:
    kind: str
    base64: str
    name: str | None
    valid_after: int | None
    valid_before: int | None
    barred: str | None  # why its options keep it from vouching for pictures


def parse_line(text: str) -> Line | None:
    """None if the line holds no key."""
    if not (line := LINE.fullmatch(text)):
        return None
    fields = re.findall(FIELD, line["fields"], re.ASCII)
    # Principals come first in `allowed_signers`, and `authorized_keys` has none.
    named = len(fields) == 2 or (len(fields) == 1 and not _looks_like_options(fields[0]))
    name = _first_principal(fields.pop(0)) if named else None
    options = _options(fields[0]) if fields else {}
    start = _seconds(options["valid-after"]) if "valid-after" in options else None
    ends = [_seconds(options[o]) for o in ("valid-before", "expiry-time") if o in options]
    if start is not None and ends and min(ends) <= start:
        raise Refusal("has a valid-before that is not later than its valid-after")
    return Line(
        kind=line["kind"],
        base64=line["base64"],
        name=name or line["comment"] or None,
        valid_after=start,
        valid_before=min(ends, default=None),
        barred=_barred(options),
    )


def misplaced_in(comment: str) -> str | None:
    """Says what a key's comment holds that was surely not meant as a comment, if anything."""
    if re.search(rf"{KIND}\s+AAAA|-----BEGIN", comment):
        return "holds a second key; put each on a line of its own"
    if option := re.search(MISPLACED_OPTION, comment, re.IGNORECASE):
        return (
            f"has {option[0].lower()} after its key, where it does nothing; put it before the key"
        )
    return None


def _looks_like_options(field: str) -> bool:
    unquoted = re.sub(QUOTED, "", field).lower()
    return "=" in unquoted or any(map(_is_option, unquoted.split(",")))


def _is_option(name: str) -> bool:
    return name in SIGNING_OPTIONS or bool(LOGIN_OPTION.fullmatch(name))


def _first_principal(field: str) -> str | None:
    return next((p for p in _unquoted(field).split(",") if p and not p.startswith("!")), None)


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


def _barred(options: dict[str, str]) -> str | None:
    if "cert-authority" in options:
        return "is a certificate authority, and a picture carries no certificate"
    patterns = options.get("namespaces", "*").replace("[", "[[]").split(",")
    matching = [
        pattern for pattern in patterns if fnmatchcase(NAMESPACE, pattern.removeprefix("!"))
    ]
    if not matching or any(pattern.startswith("!") for pattern in matching):
        return f"has namespaces that leave out {NAMESPACE}"
    return None
