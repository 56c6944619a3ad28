"""Working with URLs as text. Nothing here touches the network."""

import re

WEB_SCHEMES = ("http://", "https://")
VERSION_SUFFIX = "?versionId="  # after an S3 key, it names one version of the object

WEB_LOGIN = re.compile(r"(https?://)[^/?#\s]*@", re.IGNORECASE)
PASSWORD = re.compile(r"(://[^/:@\s]*):[^/\s]*@")
# Matches a URL up to its `?`, and then its query string. Trailing punctuation is left out of the
# match, since it belongs to the message that quotes the URL.
WEB_QUERY = re.compile(r"(https?://[^?\n]*)\?(\S*?)(?=[:;,']?(?:\s|$))", re.IGNORECASE)
CREDENTIAL_NAME = re.compile(
    r"sig|token|key|secret|cred|auth|pass|pwd|policy|hmac|hash|session|jwt|code|access"
    r"|^x-(amz|goog|oss)-|^(s|t|st|sas|tk)$",
    re.IGNORECASE,
)
# A query value of at least this length is treated as a credential whatever its parameter is called,
# since `CREDENTIAL_NAME` cannot list every name that services use.
MIN_TOKEN_CHARACTERS = 16


def is_web(url: str) -> bool:
    return url.startswith(WEB_SCHEMES)


def without_credentials(text: str) -> str:
    """Returns the text with passwords, signatures and tokens removed from any URL in it.

    Short query parameters such as `id=7` stay, since they may be all that tells two URLs apart.
    """
    if "://" not in text:
        return text
    text = PASSWORD.sub(r"\1@", WEB_LOGIN.sub(r"\1", text))
    return WEB_QUERY.sub(_without_secret_parameters, text)


def _without_secret_parameters(found: re.Match[str]) -> str:
    address, query = found.groups()
    kept = "&".join(parameter for parameter in query.split("&") if not _is_secret(parameter))
    return f"{address}?{kept}" if kept else address


def _is_secret(parameter: str) -> bool:
    name, has_value, value = parameter.partition("=")
    is_long = len(value if has_value else name) >= MIN_TOKEN_CHARACTERS
    return is_long or bool(CREDENTIAL_NAME.search(name))
