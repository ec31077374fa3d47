"""A child that is driven over QMP."""

import contextlib
import itertools
import json
import os
import socket
import subprocess
import tempfile
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ._child import GRACE, Child
from ._json import Json
from .errors import Closed, CommandError, RetakeError, refusal

# How often a start looks whether the child has given up, in seconds.
START_POLL = 0.05
ENDED = "the machine has ended"


class _Connection:
    """One QMP client. Answers are matched by id, so that of a call that was interrupted is passed over."""

    def __init__(self, stream: socket.socket) -> None:
        self._stream, self._received = stream, bytearray()
        self._ids, self._turn = itertools.count(), threading.Lock()

    def call(self, command: str, arguments: Mapping[str, object]) -> Any:
        with self._turn:
            number = next(self._ids)
            request = json.dumps({"execute": command, "arguments": arguments, "id": number}, ensure_ascii=False)
            try:
                self._stream.sendall(request.encode() + b"\n", socket.MSG_NOSIGNAL)
            except UnicodeEncodeError:
                raise CommandError(f"{command}: names and paths must be UTF-8") from None
            while True:
                message = self._receive()
                # A request that could not be parsed is refused with no id.
                if "error" in message and message.get("id", number) == number:
                    raise refusal(message["error"]["desc"])
                if message.get("id") == number:
                    return message["return"]

    def _receive(self) -> Json:
        while (end := self._received.find(b"\n")) < 0:
            if not (more := self._stream.recv(1 << 20)):
                raise ConnectionResetError
            self._received += more
        line = self._received[:end]
        del self._received[: end + 1]
        return dict(json.loads(line))

    def close(self) -> None:
        self._stream.close()


class Driven:
    """The child, a private folder, and two connections: one for commands, and one to cancel them."""

    def __init__(
        self,
        arguments: Sequence[str],
        *,
        stdin: int = subprocess.DEVNULL,
        stdout: int = subprocess.DEVNULL,
        readable: Path | None = None,
        names_files: bool = True,
    ) -> None:
        """The child confines itself. It keeps the folder `readable`, and if commands name files the usual places."""
        self._closed = False
        with contextlib.ExitStack() as undo:
            self.folder = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="retake-")))
            # A socket's path has at most 107 bytes, and the folder's own can be longer.
            folder = os.open(self.folder, os.O_RDONLY | os.O_DIRECTORY)
            undo.callback(os.close, folder)
            address = f"/proc/self/fd/{folder}/qmp"
            # A script's recordings do not become the user's latest.
            environment = {"XDG_DATA_HOME": str(self.folder)}
            if not names_files:
                environment["RETAKE_FOLDERS"] = os.path.dirname(address)
            if readable:
                others = os.environ.get("RETAKE_READ_FOLDERS")
                environment["RETAKE_READ_FOLDERS"] = f"{others}:{readable}" if others else str(readable)
            with socket.socket(socket.AF_UNIX) as listener:
                listener.bind(address)
                listener.listen()
                self.child = Child(
                    [*arguments, *2 * [f"--qmp=unix:{address},server=off"]],
                    stdin=stdin,
                    stdout=stdout,
                    descriptors=[folder],
                    environment=environment,
                )
                undo.callback(self.child.end)
                self._commands, self._side = (self._accept(listener, undo) for _ in range(2))
            for connection in self._commands, self._side:
                self._call(connection, "qmp_capabilities", {})
            # The machine's own thread answers this one, so a start that fails does so here.
            self.call("query-status")
            self._undo = undo.pop_all()

    def _accept(self, listener: socket.socket, undo: contextlib.ExitStack) -> _Connection:
        listener.settimeout(START_POLL)
        while self.child.process.poll() is None:
            with contextlib.suppress(TimeoutError):
                stream = listener.accept()[0]
                stream.settimeout(None)
                return undo.enter_context(contextlib.closing(_Connection(stream)))
        raise self.child.failure()

    def call(self, command: str, arguments: Mapping[str, object] | None = None) -> Any:
        return self._call(self._commands, command, arguments or {})

    def cancel(self) -> None:
        """Pauses the machine, and ends any long command. It can be called from another thread."""
        self._call(self._side, "stop", {})

    def _call(self, connection: _Connection, command: str, arguments: Mapping[str, object]) -> Any:
        self.check_open()
        try:
            return connection.call(command, arguments)
        except CommandError as error:
            if str(error) != ENDED:
                raise
        except OSError:
            pass
        self.check_open()
        raise self.child.failure()

    def check_open(self) -> None:
        if self._closed:
            raise Closed("it has been closed")

    def screenshot(self) -> bytes:
        with tempfile.NamedTemporaryFile(dir=self.folder) as picture:
            self.call("screendump", {"filename": picture.name, "format": "png"})
            return Path(picture.name).read_bytes()

    def close(self) -> None:
        """Ends the child, which completes a recording first."""
        if self._closed or not self.child.is_ours:
            return
        self._closed = True
        with self._undo:
            # A program that ignores SIGTERM, as it does if we do, still takes this.
            with contextlib.suppress(OSError, RetakeError):
                self._side.call("quit", {})
            self._side.close()
            self._commands.close()
            self.child.end(patience=GRACE)
