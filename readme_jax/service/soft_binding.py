"""C2PA's Soft Binding Resolution API, which finds a picture's manifest from its pixels."""

import asyncio
import base64
from http import HTTPStatus
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import ValidationError

from readme_jax.files.names import SUPPORTED, sniff
from readme_jax.files.storage import HEAD_BYTES
from readme_jax.records.bindings import ALGORITHMS, FINGERPRINT, MARK
from readme_jax.records.boxes import Damaged, box_bytes, manifests_in, superbox_bytes
from readme_jax.records.store import MOST, Labels, Store
from readme_jax.service import schema
from readme_jax.service.failures import Failure
from readme_jax.service.uploads import Uploads
from readme_jax.service.workers import Workers

MAX_RESULTS = 100  # caps `maxResults`, so that no query can list the whole store
MAX_QUERY_BYTES = 4096
LOOKUPS_AT_ONCE = 2  # few, since each lookup may load the store's whole index into memory
MANIFEST_TYPE = "application/c2pa"
LABEL_PREFIX = "urn:c2pa:"

NOT_A_PICTURE = {"model": schema.Problem, "description": "The body is in no format that is read."}

MaxResults = Annotated[int, Query(alias="maxResults", ge=1)]


def routes(store: Store | None, uploads: Uploads, workers: Workers) -> APIRouter:
    """Returns the API's routes. If `store` is None, every lookup finds nothing."""
    router = APIRouter(tags=["records"])
    lookups = asyncio.Semaphore(LOOKUPS_AT_ONCE)
    labels, reading_labels = Labels(store) if store else None, asyncio.Lock()

    @router.get("/matches/byBinding", summary="Find records by a mark's id or a fingerprint")
    async def by_binding(alg: str, value: str, most: MaxResults = MOST) -> schema.Matches:
        _check_algorithm(alg)
        if len(value) > MAX_QUERY_BYTES:
            raise Failure(HTTPStatus.REQUEST_URI_TOO_LONG, "value is too long")
        binding = _from_base64(value)
        if not store:
            return _matches([])
        async with lookups:
            most = min(most, MAX_RESULTS)
            return _matches(await asyncio.to_thread(store.by_binding, alg, binding, most))

    @router.post(
        "/matches/byBinding",
        summary="The same, with the query as the body",
        openapi_extra=schema.body("application/json", schema.Binding.model_json_schema()),
    )
    async def by_posted_binding(request: Request, most: MaxResults = MOST) -> schema.Matches:
        async with uploads.received(request, MAX_QUERY_BYTES) as data:
            try:
                query = schema.Binding.model_validate_json(data)
            except ValidationError:
                message = "the body must be a JSON object with the strings alg and value"
                raise Failure(HTTPStatus.BAD_REQUEST, message) from None
        return await by_binding(query.alg, query.value, most)

    @router.post(
        "/matches/byContent",
        summary="Find records by a picture",
        openapi_extra=schema.FILE_BODY,
        responses=schema.refusals(schema.Problem) | {415: NOT_A_PICTURE},
    )
    async def by_content(
        request: Request, alg: str | None = None, most: MaxResults = MOST
    ) -> schema.Matches:
        if alg is not None:
            _check_algorithm(alg)
        if not store:
            return _matches([])
        workers.check_room()
        async with uploads.received(request, unusable=HTTPStatus.UNSUPPORTED_MEDIA_TYPE) as data:
            if data and not sniff(bytes(data[:HEAD_BYTES])):
                message = f"the body is not a picture; send {SUPPORTED}"
                raise Failure(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, message)
            most, gone = min(most, MAX_RESULTS), request.is_disconnected
            return _matches(await workers.run(gone, "by_content", data, alg, most))

    @router.get(
        "/manifests/{manifestId}",
        summary="Fetch a record",
        response_class=Response,
        responses={200: {"content": {MANIFEST_TYPE: {}}}, 404: {"model": schema.Problem}},
    )
    async def manifest(manifestId: str, returnActiveManifest: bool = False) -> Response:
        """Returns a record, by its `mark_id` or by the `urn:c2pa:` label of its manifest."""
        if labels and manifestId.lower().startswith(LABEL_PREFIX):
            async with reading_labels:
                manifestId = await asyncio.to_thread(labels.id_of, manifestId)
        async with lookups:
            found = await asyncio.to_thread(store.manifest, manifestId) if store else None
        if found is None:
            raise Failure(HTTPStatus.NOT_FOUND, "there is no such record")
        return Response(
            _active_only(found) if returnActiveManifest else found, media_type=MANIFEST_TYPE
        )

    @router.get("/services/supportedAlgorithms", summary="Name the soft bindings")
    async def supported_algorithms() -> schema.Algorithms:
        return schema.Algorithms(
            watermarks=[schema.Algorithm(alg=MARK)],
            fingerprints=[schema.Algorithm(alg=FINGERPRINT)],
        )

    return router


def _active_only(store: bytes) -> bytes:
    """Returns a manifest store that holds only the active manifest, without its parents."""
    try:
        return superbox_bytes(b"c2pa", "c2pa", box_bytes(b"jumb", manifests_in(store)[0].body))
    except (Damaged, IndexError):
        raise Failure(HTTPStatus.INTERNAL_SERVER_ERROR, "the record is damaged") from None


def _check_algorithm(algorithm: str) -> None:
    if algorithm not in ALGORITHMS:
        raise Failure(HTTPStatus.BAD_REQUEST, f"alg must be {' or '.join(ALGORITHMS)}")


def _from_base64(value: str) -> bytes:
    """Decodes standard or URL-safe base64, padded or not, and raises a 400 if it is invalid.

    A space is read as a plus sign, which is what an unescaped one becomes in a query string.
    """
    plain = value.translate(str.maketrans("-_ ", "+/+")).rstrip("=")
    try:
        return base64.b64decode(plain + "=" * (-len(plain) % 4), validate=True)
    except ValueError:
        raise Failure(HTTPStatus.BAD_REQUEST, "value must be in base64") from None


def _matches(ids: list[str]) -> schema.Matches:
    return schema.Matches(matches=[schema.Match(manifestId=name) for name in ids])
