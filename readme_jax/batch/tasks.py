"""A task: one picture or shard, with where its output goes."""

from dataclasses import dataclass, field
from typing import TypeAlias

from readme_jax.batch import locations
from readme_jax.batch.shards import is_shard
from readme_jax.records.places import is_url
from readme_jax.urls import without_credentials

STREAM = "-"  # the name that stands for standard input or standard output
STANDARD_INPUT = 0  # a file descriptor
STANDARD_OUTPUT = 1  # a file descriptor

# The options that one picture has for itself, such as its caption, as (name, value) pairs.
Words: TypeAlias = tuple[tuple[str, str], ...]


@dataclass(frozen=True, slots=True)
class Task:
    """One picture, or one shard of pictures."""

    path: str
    output: str | None = None
    format: str | None = None  # of the output; None keeps the input's
    error: str | None = None  # a problem that the plan found, before any work was done
    words: Words = ()
    data: bytes | None = field(default=None, repr=False)  # the picture, once it is in memory
    version: str | None = None  # the ETag of the object that `data` came from, if in a bucket
    member: str | None = None  # the picture's name within the shard at `path`
    single: bool = False  # it is the only input, and the user named its output
    among_inputs: bool = False  # its output lies in a folder that is searched for inputs
    # The output folder was empty when the run began. So there is no need to look for an earlier
    # output, and a file that appears there meanwhile is never replaced.
    new: bool = False

    @property
    def shown_path(self) -> str:
        """The path as it may be printed, which is without a URL's credentials."""
        return without_credentials(self.path)

    @property
    def shown_output(self) -> str | None:
        return self.output and without_credentials(self.output)

    @property
    def name(self) -> str:
        """What a message calls the picture."""
        if self.member is not None:
            return f"{self.shown_path} [{self.member}]"
        return "standard input" if self.path == STREAM else self.shown_path

    @property
    def is_shard(self) -> bool:
        return self.member is None and is_shard(locations.name_of(self.path))

    @property
    def is_remote(self) -> bool:
        return is_url(self.path) or is_url(self.output or "")
