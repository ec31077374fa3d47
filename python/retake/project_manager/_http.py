"""HTTP to one server: connections that are kept, JSON, and bodies that stream in both directions."""

import base64
import contextlib
import errno
import http.client
import json
import os
import secrets
import selectors
import socket
import ssl
import stat
import time
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import quote, unquote_to_bytes, urlencode, urlsplit

from .._child import StrPath
from .._json import Json, given
from ..errors import RetakeError
from .errors import ConnectionFailed, api_error, of_response

# Is told the bytes so far, and their total if that is known.
Progress = Callable[[int, int | None], object]
Members = Mapping[str, object]

PIECE_BYTES = 1 << 20
ERROR_BYTES = 1 << 16
PAGE_ITEMS = 1000
# In seconds. No answer has a time-out, since a call can wait in the server's queue.
CONNECT_TIMEOUT = 30
# A connection is reused only while no server would think of closing it.
LONGEST_IDLE = 2


def route(*parts: object) -> str:
    """A path, in which each part stays one part whatever it holds."""
    return "/".join(quote(str(part), safe="") for part in parts)


class Http:
    """Threads can share it. The credential goes to this server alone: no proxy is used, and no redirect followed."""

    def __init__(self, url: str, ca_file: StrPath | None) -> None:
        parts = urlsplit(url.strip() if "://" in url else f"http://{url.strip()}")
        try:
            self._host, self._port = parts.hostname or "", parts.port
        except ValueError:
            self._host = ""
        if parts.scheme not in ("http", "https") or not self._host or parts.query or "@" in parts.path + parts.fragment:
            # It is not quoted, since it can hold a password.
            raise ValueError("the URL must be http[s]://[USER:PASSWORD@]HOST[:PORT]/, with / ? # in a password as %XX")
        if ca_file is not None and parts.scheme != "https":
            raise ValueError("ca_file needs an https:// URL")
        self._tls = ssl.create_default_context(cafile=ca_file) if parts.scheme == "https" else None
        self._prefix = parts.path.rstrip("/")
        user_info, _, place = parts.netloc.rpartition("@")
        self.url = f"{parts.scheme}://{place}{self._prefix}/"
        credential = unquote_to_bytes(user_info) or os.fsencode(os.environ.get("RETAKE_CREDENTIALS", ""))
        self._headers = {"Authorization": f"Basic {base64.b64encode(credential).decode()}"} if credential else {}
        self._idle: deque[tuple[http.client.HTTPConnection, int, float]] = deque()
        weakref.finalize(self, _close_all, self._idle)

    def close(self) -> None:
        _close_all(self._idle)

    def _connection(self) -> http.client.HTTPConnection:
        with contextlib.suppress(IndexError):
            while True:
                connection, pid, since = self._idle.pop()
                if pid == os.getpid() and time.monotonic() - since < LONGEST_IDLE and not _has_news(connection.sock):
                    return connection
                connection.close()
        if self._tls:
            port = self._port or http.client.HTTPS_PORT
            connection = http.client.HTTPSConnection(self._host, port, timeout=CONNECT_TIMEOUT, context=self._tls)
        else:
            connection = http.client.HTTPConnection(self._host, self._port or http.client.HTTP_PORT, CONNECT_TIMEOUT)
        with self._network():
            connection.connect()
        connection.sock.settimeout(None)
        connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        return connection

    @contextlib.contextmanager
    def _network(self) -> Iterator[None]:
        try:
            yield
        except (OSError, http.client.HTTPException) as error:
            raise ConnectionFailed(f"{self.url}: {error}") from error

    @contextlib.contextmanager
    def _exchange(
        self, method: str, path: str, query: Members, headers: Mapping[str, str], body: Iterable[bytes] = ()
    ) -> Iterator[http.client.HTTPResponse]:
        words = {name: str(value).lower() if isinstance(value, bool) else value for name, value in given(query).items()}
        target = f"{self._prefix}/api/{path}" + ("?" + urlencode(words, errors="surrogateescape") if words else "")
        with contextlib.ExitStack() as unless_reusable:
            connection = unless_reusable.enter_context(contextlib.closing(self._connection()))
            with self._network():
                connection.putrequest(method, target)
                for name, value in {**self._headers, **headers}.items():
                    connection.putheader(name, value)
                connection.endheaders()
            is_sent = _send(connection, body)
            with self._network():
                response = unless_reusable.enter_context(connection.getresponse())
                refusal = None if response.status == 200 else response.read(ERROR_BYTES)
            if refusal is not None:
                raise of_response(response.status, response.reason, refusal)
            yield response
            if is_sent and response.isclosed() and not response.will_close:
                unless_reusable.pop_all()
                self._idle.append((connection, os.getpid(), time.monotonic()))

    def _pieces(self, response: http.client.HTTPResponse) -> Iterator[bytes]:
        """The body as it comes. One that ends early is an error, which `read1` keeps to itself."""
        while True:
            with self._network():
                piece = response.read1(PIECE_BYTES)
                if not piece and response.length:
                    raise http.client.IncompleteRead(b"", response.length)
            if not piece:
                response.close()
                return
            yield piece

    def _parse(self, text: bytes) -> Any:
        try:
            return json.loads(text)
        except ValueError:
            raise ConnectionFailed(f"{self.url} is no Project Manager: it answers {text[:60]!r}") from None

    def call(self, method: str, path: str, body: Members | None = None, query: Members | None = None) -> Any:
        data = b"" if body is None else json.dumps(given(body), allow_nan=False, default=_listed).encode()
        headers = {} if body is None else {"Content-Type": "application/json", "Content-Length": str(len(data))}
        with self._exchange(method, path, query or {}, headers, [data]) as response:
            return self._parse(b"".join(self._pieces(response)))

    def items(self, path: str, query: Members) -> Iterator[Any]:
        """The items of all pages."""
        after = None
        while True:
            page = self.call("GET", path, query={**query, "limit": PAGE_ITEMS, "after": after})
            yield from page["items"]
            if (after := page["next"]) is None:
                return

    def rows(self, path: str, query: Members) -> Generator[Json, None, None]:
        """A body of one object a line. Closing the generator hangs up, which stops the server's work."""
        with self._exchange("GET", path, query, {}) as response:
            rest = b""
            for piece in self._pieces(response):
                *lines, rest = (rest + piece).split(b"\n")
                for row in map(self._parse, lines):
                    if isinstance(row.get("error"), dict):
                        raise api_error(**row["error"])
                    yield row

    def fetch(self, path: str) -> bytes:
        with self._exchange("GET", path, {}, {}) as response:
            return b"".join(self._pieces(response))

    def upload(self, path: str, query: Members, source: StrPath, progress: Progress | None) -> Any:
        with open(source, "rb") as file:
            about = os.fstat(file.fileno())
            # A pipe has no size, and a file of /proc claims to be empty.
            size = about.st_size if stat.S_ISREG(about.st_mode) and about.st_size else None
            framing = {"Transfer-Encoding": "chunked"} if size is None else {"Content-Length": str(size)}
            headers = {"Content-Type": "application/octet-stream", **framing}
            pieces = _reported(_read(file, size), size, progress)
            with self._exchange("POST", path, query, headers, pieces if size else _chunked(pieces)) as response:
                return self._parse(b"".join(self._pieces(response)))

    def download(self, path: str, destination: StrPath, progress: Progress | None) -> None:
        with self._exchange("GET", path, {}, {}) as response, _whole_or_nothing(Path(destination)) as file:
            file.writelines(_reported(self._pieces(response), response.length, progress))


def _close_all(idle: deque[tuple[http.client.HTTPConnection, int, float]]) -> None:
    with contextlib.suppress(IndexError):
        while True:
            idle.pop()[0].close()


def _has_news(stream: socket.socket) -> bool:
    with selectors.DefaultSelector() as selector:
        selector.register(stream, selectors.EVENT_READ)
        return bool(selector.select(0))


def _send(connection: http.client.HTTPConnection, body: Iterable[bytes]) -> bool:
    """False if the server hung up first. It does so to refuse an upload, and its answer says why."""
    for piece in body:
        try:
            connection.send(piece)
        except OSError:
            return False
    return True


def _listed(value: object) -> object:
    """Lets a set, a generator or a path stand where JSON has a list or a string."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Iterable) and not isinstance(value, bytes | bytearray):
        return list(value)
    raise TypeError(f"{value!r} cannot be sent as JSON")


def _read(file: BinaryIO, size: int | None) -> Iterator[bytes]:
    done = 0
    while piece := file.read(PIECE_BYTES):
        done += len(piece)
        # Checked before the last piece goes, so that the server keeps nothing.
        if size is not None and (done > size or done == size and file.read(1)):
            raise RetakeError(f"{file.name} grew while it was being uploaded")
        yield piece
    if size is not None and done < size:
        raise RetakeError(f"{file.name} shrank while it was being uploaded")


def _chunked(pieces: Iterable[bytes]) -> Iterator[bytes]:
    yield from (b"%x\r\n%b\r\n" % (len(piece), piece) for piece in pieces)
    yield b"0\r\n\r\n"


def _reported(pieces: Iterable[bytes], total: int | None, progress: Progress | None) -> Iterator[bytes]:
    done = 0
    for piece in pieces:
        yield piece
        done += len(piece)
        if progress:
            progress(done, total)


@contextlib.contextmanager
def _whole_or_nothing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete. A pipe or a device is written as it is."""
    if path.exists() and not path.is_file():
        with path.open("wb") as file:
            yield file
        return
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path.parent))
    draft = path.with_name(f".retake-{secrets.token_hex(8)}.partial")
    try:
        with draft.open("xb") as file:
            yield file
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
