"""Builds the web application: the API's routes, and the page's files."""

import json
import logging
from http import HTTPStatus
from importlib.resources import files
from pathlib import PurePath
from typing import Annotated, Any

from fastapi import FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from readme_jax.batch.rows import VerifyRow
from readme_jax.errors import ReadmeError
from readme_jax.notes import page_templates
from readme_jax.records.store import Store
from readme_jax.results import Verdict
from readme_jax.service import schema, soft_binding
from readme_jax.service.failures import Failure
from readme_jax.service.guard import guarded
from readme_jax.service.settings import Settings
from readme_jax.service.uploads import Uploads
from readme_jax.service.workers import Workers

PAGE_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
MAX_NAME_CHARACTERS = 1024

log = logging.getLogger(__name__)


def create_app(settings: Settings, store: Store | None, workers: Workers, version: str) -> ASGIApp:
    """Returns the ASGI application. `store` is None if the server was given no records."""
    app = FastAPI(
        title="readme-jax",
        summary="Says who signed a picture, and whether it was changed.",
        version=version,
        servers=[{"url": "."}],  # relative, so that it works behind a proxy at any path
        docs_url=None,  # Swagger UI and ReDoc are off, since both load scripts from other sites
        redoc_url=None,
        redirect_slashes=False,
        responses={"default": {"model": schema.Problem, "description": "Any other refusal."}},
        generate_unique_id_function=lambda route: route.name,
    )
    for kind in (Failure, HTTPException, RequestValidationError, ReadmeError):
        app.add_exception_handler(kind, _error_response)
    uploads, limits = Uploads(settings.limits), settings.limits

    @app.post(
        "/verify",
        summary="Check a picture",
        response_model=schema.Result,
        responses=schema.refusals(schema.Result),
        openapi_extra=schema.FILE_BODY,
    )
    async def verify(
        request: Request,
        name: Annotated[
            str,
            Query(
                max_length=MAX_NAME_CHARACTERS, description="For the answer's `path` and errors."
            ),
        ] = "upload",
        reference: Annotated[bool, Query(description="Add the reference, aligned.")] = False,
        preview: Annotated[bool, Query(description="Add pictures for a page to show.")] = False,
    ) -> Response:
        try:
            workers.check_room()  # refuses a full queue before the client sends the whole file
            async with uploads.received(request) as data:
                gone = request.is_disconnected
                return JSONResponse(
                    await workers.run(gone, "verify", data, name, reference, preview)
                )
        except Failure as failure:
            row = VerifyRow(path=name, verdict=Verdict.ERROR, error=failure.message)
            return JSONResponse({"path": name} | row.to_dict(), failure.status, failure.headers)

    @app.head("/health", include_in_schema=False)
    @app.get("/health", summary="Answer once the models are loaded")
    async def health() -> dict[str, str]:
        return {"status": "ok"}

    @app.get("/about", summary="State this server's limits")
    async def about() -> schema.About:
        return schema.About(
            require=settings.options["require"],
            max_bytes=limits.upload_bytes,
            max_pixels=limits.pixels,
            seconds=limits.seconds,
            queue=limits.queue,
            examples=[name for name, _ in settings.examples],
        )

    app.include_router(soft_binding.routes(store, uploads, workers))
    _add_page(app, settings)
    return guarded(app)


def _add_page(app: FastAPI, settings: Settings) -> None:
    """Adds a route for each of the page's files and example pictures, served from memory.

    No path from a request is ever looked up on disk, which rules out path traversal.
    """

    def add(path: str, data: bytes, media_type: str) -> None:
        async def send_file(_: Request) -> Response:
            return Response(data, media_type=media_type)

        app.add_route(path, send_file, include_in_schema=False)

    for file in files("readme_jax.service").joinpath("page").iterdir():
        if media_type := PAGE_TYPES.get(PurePath(file.name).suffix):
            path = "/" if file.name == "index.html" else f"/page/{file.name}"
            add(path, file.read_bytes(), media_type)
    templates = f"export const TEMPLATES = {json.dumps(page_templates())};\n"
    add("/page/note-templates.js", templates.encode(), PAGE_TYPES[".js"])
    for number, (_, data) in enumerate(settings.examples):
        add(f"/examples/{number}", data, "application/octet-stream")


async def _error_response(_: Request, error: Any) -> Response:
    """Returns an exception as a JSON error. A fault of the server's is logged, and not revealed."""
    if isinstance(error, HTTPException):
        return JSONResponse({"error": error.detail.lower()}, error.status_code, error.headers)
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        error = Failure(HTTPStatus.BAD_REQUEST, f"{first['loc'][-1]}: {first['msg'].lower()}")
    elif isinstance(error, ReadmeError):
        log.error("%s", error)
        error = Failure(HTTPStatus.INTERNAL_SERVER_ERROR, "the store of records cannot be read")
    return JSONResponse({"error": error.message}, error.status, error.headers)
