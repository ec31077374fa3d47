"""The `retake` program as a child process, which never outlives us."""

import contextlib
import io
import os
import shutil
import signal
import subprocess
import sysconfig
import threading
from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import Path

from .errors import ProgramFailed, ProgramNotFound

StrPath = str | os.PathLike[str]

KEPT_MESSAGES = 20
# Seconds in which a child that was asked to end can complete its recording.
GRACE = 60.0


def find_program() -> str:
    """The path of the `retake` program: `$RETAKE`, the one installed with this package, or the one on the PATH."""
    if chosen := os.environ.get("RETAKE"):
        found, complaint = shutil.which(chosen), f"RETAKE is {chosen!r}, which is no program"
    else:
        found = shutil.which("retake", path=_own_scripts()) or shutil.which("retake")
        complaint = "there is no `retake` on the PATH: install the program, or set RETAKE to its path"
    if found is None:
        raise ProgramNotFound(complaint)
    return os.path.abspath(found)


def _own_scripts() -> str:
    """Where the installation that holds this package has its programs, which need not be on the PATH."""
    packages = Path(__file__).parent.parent
    schemes = [sysconfig.get_paths(), sysconfig.get_paths(sysconfig.get_preferred_scheme("user"))]
    return next((paths["scripts"] for paths in schemes if Path(paths["platlib"]) == packages), "")


def options(**values: object) -> list[str]:
    """Command-line options. The form `--name=value` keeps a value that starts with a dash from being an option."""
    words = []
    for name, value in values.items():
        option = "--" + name.replace("_", "-")
        for item in value if isinstance(value, list) else [value]:
            if item is True:
                words.append(option)
            elif item is not None and item is not False:
                words.append(f"{option}={os.fspath(item) if isinstance(item, os.PathLike) else item}")
    return words


class Child:
    """One run of the program. It is in a session of its own, so the terminal's Ctrl-C reaches only Python."""

    def __init__(
        self,
        arguments: Sequence[str],
        *,
        stdin: int = subprocess.DEVNULL,
        stdout: int = subprocess.DEVNULL,
        descriptors: Sequence[int] = (),
        environment: Mapping[str, str] | None = None,
    ) -> None:
        command = [find_program(), *arguments]
        read_end, write_end = os.pipe()
        held, self._lifeline = io.FileIO(read_end, "r"), io.FileIO(write_end, "w")
        with held:
            try:
                self.process = subprocess.Popen(
                    command,
                    stdin=stdin,
                    stdout=stdout,
                    stderr=subprocess.PIPE,
                    pass_fds=[held.fileno(), *descriptors],
                    env={**os.environ, **(environment or {})},
                    start_new_session=True,
                )
            except BaseException:
                self._lifeline.close()
                raise
            _terminate_on_hang_up(held.fileno(), self.process.pid)
        self._parent = os.getpid()
        self._messages: deque[str] = deque(maxlen=KEPT_MESSAGES)
        self._listener = threading.Thread(target=self._listen, name="retake messages", daemon=True)
        self._listener.start()

    def _listen(self) -> None:
        assert self.process.stderr
        with self.process.stderr as lines:
            for line in lines:
                self._messages.append(line.decode(errors="replace").rstrip().removeprefix("retake: "))

    @property
    def is_ours(self) -> bool:
        """False in a fork of the process that started it."""
        return os.getpid() == self._parent

    def failure(self) -> ProgramFailed:
        """Why it has ended, or is about to."""
        status = self.end(patience=GRACE)
        if status < 0:
            return ProgramFailed(f"retake was killed by signal {-status}", status)
        message = self._messages[-1] if status and self._messages else f"retake has exited with status {status}"
        return ProgramFailed(message, status)

    def end(self, patience: float = 0) -> int:
        """Gives it `patience` seconds to end by itself, then asks it to, and at last kills it. Returns its status."""
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(patience)
            self.process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(GRACE)
        finally:
            self.process.kill()
            self.process.wait()
            self._lifeline.close()
        let_finish(self._listener)
        return self.process.returncode


def let_finish(reader: threading.Thread) -> None:
    """Waits for a thread that reads a child that has ended. The garbage collector can call this on that very thread."""
    if reader is not threading.current_thread():
        reader.join(5)


def _terminate_on_hang_up(read_end: int, pid: int) -> None:
    """Has the kernel send `pid` a SIGTERM when the pipe's other end closes, as it does however we die.

    PR_SET_PDEATHSIG would do so when the starting *thread* ends, and needs code to run between fork and exec.
    """
    import fcntl  # Not on Windows, where the Project Manager's client still has to import.

    fcntl.fcntl(read_end, fcntl.F_SETOWN, pid)
    fcntl.fcntl(read_end, fcntl.F_SETSIG, signal.SIGTERM)
    fcntl.fcntl(read_end, fcntl.F_SETFL, os.O_ASYNC)
