"""The row that a batch gives for each file. JSON lines and Arrow columns both derive from these."""

from dataclasses import dataclass, fields
from typing import Any, Literal, TypeAlias

from readme_jax.results import Signing, Verification


@dataclass(frozen=True, kw_only=True)
class SignRow(Signing):
    path: str
    status: Literal["signed", "skipped", "error"]
    output: str | None
    psnr: float | None = None  # type: ignore[assignment]
    error: str | None = None

    @property
    def outcome(self) -> str:
        return self.status


@dataclass(frozen=True, kw_only=True)
class VerifyRow(Verification):
    path: str
    map: str | None = None

    @property
    def outcome(self) -> str:
        return str(self.verdict)


Row: TypeAlias = SignRow | VerifyRow
PATH_FIELDS = ("path", "output", "map")


def fields_of(result: Signing | Verification) -> dict[str, Any]:
    """What a row takes from a result: all but the bulky fields."""
    return {field.name: getattr(result, field.name) for field in fields(result) if field.repr}
