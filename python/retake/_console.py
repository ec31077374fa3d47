"""A guest's serial console: what it has printed, and waiting for more."""

import codecs
import io
import os
import re
import select
import threading
import time

from ._child import let_finish
from ._deadline import Deadline
from .errors import Timeout

# Older output is forgotten, so that a guest cannot fill our memory.
KEPT_CHARACTERS = 16 << 20
QUOTED_CHARACTERS = 300


class Console:
    """Owns our ends of the two pipes. A thread reads the output as it comes, and CRLF becomes a plain newline."""

    def __init__(self, keys: int, output: int) -> None:
        os.set_blocking(keys, False)
        self._keys = io.FileIO(keys, "w")
        self._text, self._seen = "", 0
        self._arrived: list[str] = []
        self._arrived_length = 0
        self._ended = False
        self._changed = threading.Condition()
        self._reader = threading.Thread(target=self._read, args=[output], name="retake console", daemon=True)
        self._reader.start()

    def _read(self, output: int) -> None:
        decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")
        with io.FileIO(output) as stream:
            while not self._ended:
                data = stream.read(1 << 16)
                with self._changed:
                    self._ended = not data
                    self._arrived.append(decoder.decode(data, final=self._ended).replace("\r", ""))
                    self._arrived_length += len(data)
                    if self._arrived_length > KEPT_CHARACTERS // 16:
                        self._gather()
                    self._changed.notify_all()

    def _gather(self) -> str:
        text = "".join([self._text, *self._arrived])
        forgotten = max(0, len(text) - KEPT_CHARACTERS)
        self._text, self._seen = text[forgotten:], max(0, self._seen - forgotten)
        self._arrived, self._arrived_length = [], 0
        return self._text

    def text(self) -> str:
        with self._changed:
            return self._gather()

    def skip(self) -> None:
        """Makes the next wait look only at what comes from now on."""
        with self._changed:
            self._seen = len(self._gather())

    def wait_for(self, pattern: re.Pattern[str], what: str, timeout: float | None) -> re.Match[str] | None:
        """The first match in what no earlier wait has passed, or None if the output ends without one."""
        deadline = Deadline(timeout)
        while True:
            with self._changed:
                began = time.monotonic()
                unseen = self._gather()[self._seen :]
                if match := pattern.search(unseen):
                    self._seen += match.end()
                    return match
                if self._ended:
                    return None
                if deadline.left() == 0:
                    raise Timeout(f"{what} did not come in {timeout} s. The console ends in {self.tail()}")
                cost = time.monotonic() - began
                self._changed.wait(deadline.left())
            # Each search starts afresh, so under a flood they are kept to a fifth of the time.
            time.sleep(4 * cost)

    def tail(self) -> str:
        return repr(self.text()[-QUOTED_CHARACTERS:])

    def send(self, data: bytes, timeout: float | None) -> None:
        rest, deadline, room = memoryview(data), Deadline(timeout), select.poll()
        room.register(self._keys, select.POLLOUT)
        while rest:
            left = deadline.left()
            if not room.poll(None if left is None else left * 1000):
                raise Timeout(f"the guest left {len(rest)} bytes unread for {timeout} s")
            rest = rest[self._keys.write(rest) or 0 :]

    def close(self) -> None:
        """For when the child has ended."""
        self._keys.close()
        let_finish(self._reader)
