"""The shapes of the API's answers, for its OpenAPI description."""

from dataclasses import fields
from typing import Any

from pydantic import BaseModel, Field, create_model

from readme_jax.batch.rows import VerifyRow
from readme_jax.results import Basis


class Traced(BaseModel):
    aligned: str = Field(description="A `data:` URL of the reference, to be laid over the upload.")
    width: int = Field(description="Of the reference, whose pixels `outline` counts in.")
    height: int
    outline: list[list[float]] = Field(description="`traced_outline`, in the signed picture.")


class Preview(BaseModel):
    width: int = Field(description="Of the upright upload, whose pixels `regions` counts in.")
    height: int
    picture: str = Field(description="A `data:` URL of the upload as it was checked, made smaller.")
    signed: str | None = Field(description="The whole reference, to be stretched over `corners`.")
    traced: Traced | None = Field(description="For a copy that has a `traced_outline`.")


_row: dict[str, Any] = {field.name: (field.type, ...) for field in fields(VerifyRow) if field.repr}
Result = create_model(
    "Result",
    __doc__="The object of `readme-jax verify --json`.",
    **_row,
    reference=(
        str | None,
        Field(None, description="With `reference=1`: a `data:` URL, to be laid over the upload."),
    ),
    preview=(Preview | None, Field(None, description="With `preview=1`.")),
)


class Problem(BaseModel):
    error: str


class About(BaseModel):
    require: Basis
    max_bytes: int
    max_pixels: int
    seconds: float
    queue: int
    examples: list[str] = Field(description="The names of the files at `/examples/{number}`.")


class Binding(BaseModel):
    alg: str
    value: str = Field(description="In base64.")


class Match(BaseModel):
    manifestId: str


class Matches(BaseModel):
    matches: list[Match]


class Algorithm(BaseModel):
    alg: str


class Algorithms(BaseModel):
    watermarks: list[Algorithm]
    fingerprints: list[Algorithm]


def body(media_type: str, schema: dict[str, Any]) -> dict[str, Any]:
    """Returns the OpenAPI description of a request body.

    FastAPI cannot infer it, because the routes read their bodies themselves to enforce the limits.
    """
    return {"requestBody": {"required": True, "content": {media_type: {"schema": schema}}}}


def refusals(model: type[BaseModel]) -> dict[int | str, dict[str, Any]]:
    """Returns the OpenAPI descriptions of the errors from any route that takes a picture."""
    causes = {
        400: "The file cannot be read, or has too many pixels.",
        408: "The upload stalled, or took too long.",
        413: "The upload is too large.",
        500: "The check failed.",
        503: "The queue is full. `Retry-After` says how many seconds to wait.",
        504: "The check took too long.",
    }
    return {status: {"model": model, "description": cause} for status, cause in causes.items()}


FILE_BODY = body("application/octet-stream", {"type": "string", "format": "binary"})
