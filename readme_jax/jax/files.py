"""Signs a batch of arrays into files, with their AI labels and C2PA records."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from jax.typing import ArrayLike

from readme_jax.errors import PictureError, ReadmeError
from readme_jax.files.storage import StrPath
from readme_jax.jax.batches import (
    host_batch,
    levels_of,
    log,
    on_all_cores,
    pass_on,
    signer_for_each,
)
from readme_jax.jax.values import range_for
from readme_jax.records.places import is_url
from readme_jax.results import SignedFile
from readme_jax.signer import Signer, output_format, sign_into_file


def sign_files(
    images: ArrayLike,
    signer: Signer | Sequence[Signer],
    outputs: Iterable[StrPath],
    *,
    value_range: tuple[float, float] | None = None,
    force: bool = False,
) -> list[SignedFile | ReadmeError]:
    """Signs `(N, H, W, C)` images into N files, on all cores, outside `jit`.

    Unlike an array, a file holds the signer's AI label, and with `c2pa=True` its record.

    Args:
        images: they may be sharded over the devices of this host.
        signer: one for all the images, or one for each, as from `Signer.with_options(id=...)`.
        outputs: a path for each image. Its extension picks the format.
        value_range: as for `sign_batch`.
        force: replace outputs that exist.

    Returns:
        For each image a `SignedFile`, or the `ReadmeError` of a picture that cannot carry a mark.
        Nothing is written for such a picture.

    Raises:
        ReadmeError: for a mistake in the arguments, before anything is written; or for a failure
            of the key, the store of records or the disk.
    """
    host = host_batch(images)
    values = range_for(host.dtype, value_range, keeps_levels=False)
    signers, paths = signer_for_each(signer, len(host)), _checked(outputs, len(host), force)

    def sign_one(index: int) -> SignedFile | ReadmeError:
        try:
            pixels = levels_of(host[index], values, clipped=value_range is not None)
            return sign_into_file(signers[index], pixels, paths[index], force)
        except PictureError as error:
            log.warning("item %d of the batch is not signed: %s", index, error)
            # A new error, since the caught one's traceback would keep the whole batch in memory.
            return PictureError(f"item {index} of the batch: {error}")

    results = on_all_cores(sign_one, len(host))
    pass_on([each.notices if isinstance(each, SignedFile) else () for each in results])
    return results


def _checked(outputs: Iterable[StrPath], count: int, force: bool) -> list[Path]:
    """Returns the outputs as paths, after checking that each image has its own, and may use it."""
    if isinstance(outputs, str | bytes | os.PathLike) or not isinstance(outputs, Iterable):
        raise ReadmeError(f"outputs must be a list of {count} paths, one for each image")
    paths: dict[str, Path] = {}
    for output in outputs:
        if not isinstance(output, str | os.PathLike):
            raise ReadmeError(f"an output must be a path, not a {type(output).__name__}")
        if is_url(str(output)):
            raise ReadmeError("an output must be a path on a disk, not a URL")
        if "\0" in str(output):
            raise ReadmeError(f"the output {str(output)!r} has a null character")
        output_format(Path(output), force)
        if (place := os.path.realpath(output)) in paths:
            raise ReadmeError(f"{output} is the output of two images")
        paths[place] = Path(output)
    if len(paths) != count:
        raise ReadmeError(f"there are {count} images and {len(paths)} outputs")
    return list(paths.values())
