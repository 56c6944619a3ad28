"""A private key that is held elsewhere, such as in a KMS, a token or ssh-agent."""

import os
import shlex
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from threading import Thread
from typing import IO, Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from readme_jax.errors import KeyFailure, ReadmeError, reason
from readme_jax.files.storage import StrPath
from readme_jax.keys.files import load_public_key

# The default time limit for one signature. It leaves a person time to touch a hardware token.
TIMEOUT_SECONDS = 30.0
SIGNATURE_BYTES = 64
MAX_OUTPUT_BYTES = 4096  # the most that we read of a command's stdout or stderr
ON_WINDOWS = os.name == "nt"

# From the SSH agent protocol.
AGENT_VARIABLE = "SSH_AUTH_SOCK"
REQUEST_IDENTITIES = b"\x0b"
SIGN_REQUEST = b"\x0d"
SIGN_RESPONSE = b"\x0e"
MAX_AGENT_BYTES = 256 << 10  # OpenSSH's limit on one message


@Ed25519PrivateKey.register
class ExternalKey:
    """An Ed25519 private key that is held elsewhere, accepted wherever a private key is.

    It can be pickled if the function `sign` can.

    Args:
        public_key: the public half, or its path. Each signature is checked against it.
        sign: turns bytes into their 64-byte Ed25519 signature. Threads may call it at once.
    """

    def __init__(
        self, public_key: Ed25519PublicKey | StrPath, sign: Callable[[bytes], bytes]
    ) -> None:
        if not callable(sign):
            raise ReadmeError(f"`sign` must be a function, not {type(sign).__name__}")
        self._public_key, self._sign = _ed25519(public_key), sign

    @classmethod
    def from_agent(
        cls, public_key: Ed25519PublicKey | StrPath, *, timeout: float = TIMEOUT_SECONDS
    ) -> "ExternalKey":
        """Signs through the ssh-agent that `SSH_AUTH_SOCK` names.

        Raises:
            KeyFailure: if there is no agent, or it does not hold the key.
        """
        key = _ed25519(public_key)
        blob = _ssh_string(b"ssh-ed25519") + _ssh_string(key.public_bytes_raw())
        agent = _Agent(os.environ.get(AGENT_VARIABLE, ""), blob, timeout)
        agent.check_holds_key()
        return cls(key, agent)

    @classmethod
    def from_command(
        cls,
        public_key: Ed25519PublicKey | StrPath,
        command: str | Sequence[str],
        *,
        timeout: float = TIMEOUT_SECONDS,
    ) -> "ExternalKey":
        """Signs by running a command, without a shell, for each signature.

        The command reads the bytes on standard input, and writes the 64 bytes of their signature.
        A string is split into arguments as a shell would. On Windows, backslashes are kept.
        """
        return cls(public_key, _Command(_arguments_of(command), os.getcwd(), timeout))

    def public_key(self) -> Ed25519PublicKey:
        return self._public_key

    def sign(self, data: bytes) -> bytes:
        """Returns the signature of `data`. Raises `KeyFailure` if none comes, or it is invalid."""
        try:
            signature = bytes(memoryview(self._sign(data)))
        except KeyFailure:
            raise
        except Exception as error:  # the caller's own function may raise anything
            raise KeyFailure(f"the key did not sign: {reason(error)}") from error
        if len(signature) != SIGNATURE_BYTES:
            raise KeyFailure(
                f"the key gave {len(signature):,} bytes, where a signature is {SIGNATURE_BYTES} "
                "raw bytes, with no base64 and no newline"
            )
        try:
            self._public_key.verify(signature, data)
        except InvalidSignature:
            raise KeyFailure("the key gave a signature that is not its public key's") from None
        return signature

    def private_bytes(self, *_: Any, **__: Any) -> bytes:
        raise ReadmeError("a key that is held elsewhere cannot be saved or copied")

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self._public_key.public_bytes_raw(), self._sign)


def _restored(public_key: bytes, sign: Callable[[bytes], bytes]) -> ExternalKey:
    return ExternalKey(Ed25519PublicKey.from_public_bytes(public_key), sign)


def _ed25519(given: Any) -> Ed25519PublicKey:
    key = load_public_key(given) if isinstance(given, str | os.PathLike) else given
    if not isinstance(key, Ed25519PublicKey):
        raise ReadmeError("a key that is held elsewhere needs an Ed25519 public key")
    return key


@dataclass(frozen=True)
class _Agent:
    """A function that signs through ssh-agent.

    It connects again for each request, so that threads and forked workers never share a socket.
    """

    address: str
    key_blob: bytes
    timeout: float

    def __call__(self, data: bytes) -> bytes:
        no_flags = bytes(4)
        reply = self._ask(SIGN_REQUEST + _ssh_string(self.key_blob) + _ssh_string(data) + no_flags)
        if not reply.startswith(SIGN_RESPONSE):
            self.check_holds_key()
            raise KeyFailure("ssh-agent refused to sign")
        return reply[-SIGNATURE_BYTES:]

    def check_holds_key(self) -> None:
        if _ssh_string(self.key_blob) not in self._ask(REQUEST_IDENTITIES):
            raise KeyFailure("ssh-agent does not hold the key, or is locked")

    def _ask(self, request: bytes) -> bytes:
        """Sends one message to the agent and returns its reply, within the time limit."""
        # `self.address` is the agent's socket where this object was made. A worker on another
        # machine does not have that socket, so it uses its own agent.
        address = self.address if os.path.exists(self.address) else os.environ.get(AGENT_VARIABLE)
        if not hasattr(socket, "AF_UNIX"):
            raise KeyFailure("ssh-agent cannot be reached on this system")
        if not address:
            raise KeyFailure(f"no ssh-agent is running: {AGENT_VARIABLE} is not set")
        if len(request) > MAX_AGENT_BYTES:
            raise KeyFailure(f"ssh-agent signs at most {MAX_AGENT_BYTES:,} bytes at once")
        deadline = time.monotonic() + self.timeout
        try:
            with socket.socket(socket.AF_UNIX) as connection:
                connection.settimeout(self.timeout)
                connection.connect(address)
                connection.sendall(_ssh_string(request))
                length = int.from_bytes(_receive(connection, 4, deadline))
                return _receive(connection, min(length, MAX_AGENT_BYTES), deadline)
        except TimeoutError:
            raise KeyFailure(f"ssh-agent did not answer within {self.timeout:g} seconds") from None
        except OSError as error:
            raise KeyFailure(f"ssh-agent cannot be reached: {reason(error)}") from None


def _ssh_string(data: bytes) -> bytes:
    """Returns the data as the SSH protocol's `string`: a four-byte length, then the bytes."""
    return len(data).to_bytes(4) + data


def _receive(connection: socket.socket, length: int, deadline: float) -> bytes:
    """Reads exactly `length` bytes, or raises `TimeoutError` at the deadline."""
    data = b""
    while len(data) < length:
        if (left := deadline - time.monotonic()) <= 0:
            raise TimeoutError
        connection.settimeout(left)
        if not (part := connection.recv(length - len(data))):
            raise ConnectionError("it closed the connection")
        data += part
    return data


@dataclass(frozen=True)
class _Command:
    """A function that signs by running a command, with the data on its standard input."""

    arguments: tuple[str, ...]
    # The working folder when this object was made. The command runs there, so that its relative
    # paths also work in a worker process.
    folder: str
    timeout: float

    def __call__(self, data: bytes) -> bytes:
        # The input is a file, because some tools, such as `openssl pkeyutl`, ask for its size.
        with tempfile.TemporaryFile() as message, tempfile.TemporaryFile() as complaints:
            message.write(data)
            message.seek(0)
            status, output = self._run(message, complaints)
            if status:
                complaints.seek(max(0, complaints.seek(0, os.SEEK_END) - MAX_OUTPUT_BYTES))
                lines = complaints.read(MAX_OUTPUT_BYTES).decode(errors="replace").strip()
                cause = f": {reason(Exception(lines.splitlines()[-1]))}" if lines else ""
                raise KeyFailure(f"the key command ended with status {status}{cause}")
        return output

    def _run(self, message: IO[bytes], complaints: IO[bytes]) -> tuple[int, bytes]:
        """Runs the command within the time limit, and returns its exit status and output."""
        folder = self.folder if os.path.isdir(self.folder) else None
        deadline, output = time.monotonic() + self.timeout, Future[bytes]()
        process = subprocess.Popen(
            self.arguments, stdin=message, stdout=subprocess.PIPE, stderr=complaints, cwd=folder
        )

        def read(pipe: IO[bytes]) -> None:
            with pipe:
                output.set_result(pipe.read(MAX_OUTPUT_BYTES))

        # The pipe is read on a thread so that we can time out. A direct read could block for ever,
        # since a child of the command may keep the pipe open.
        Thread(target=read, args=[process.stdout], daemon=True).start()
        try:
            signature = output.result(self.timeout)
            if len(signature) == MAX_OUTPUT_BYTES:
                raise KeyFailure("the key command wrote far more than a signature")
            return process.wait(deadline - time.monotonic()), signature
        except (TimeoutError, subprocess.TimeoutExpired):
            raise KeyFailure(f"the key command took more than {self.timeout:g} seconds") from None
        finally:
            with suppress(OSError):
                process.kill()
                process.wait()


def _arguments_of(command: str | Sequence[str]) -> tuple[str, ...]:
    """Splits a command into its arguments, and checks that its program can be found."""
    try:
        words = _split(command) if isinstance(command, str) else [*map(os.fspath, command)]
    except ValueError as error:
        raise ReadmeError(f"the key command cannot be split into words: {reason(error)}") from None
    if not words:
        raise ReadmeError("the key command is empty")
    if not (program := shutil.which(words[0])):
        raise KeyFailure(f"the key command {words[0]} was not found, or cannot be run")
    if ON_WINDOWS:
        # Without a shell, Windows finds a script such as `gcloud.cmd` only by its full name.
        words[0] = os.path.abspath(program)
    return tuple(words)


def _split(command: str) -> list[str]:
    """Splits a command line into arguments, by the rules that this system's users expect."""
    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split = True
    lexer.commenters = ""
    if ON_WINDOWS:
        # On Windows a backslash separates folders, and an apostrophe is an ordinary character.
        lexer.escape = ""
        lexer.quotes = '"'
    return list(lexer)
