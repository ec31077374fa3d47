"""A live guest on this host."""

import contextlib
import os
import re
import shutil
import subprocess
import time
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self
from urllib.parse import unquote

from ._child import StrPath
from ._child import options as as_options
from ._console import Console
from ._json import given
from ._qmp import Driven
from .errors import Closed, CommandError, ProgramFailed, RecordFailed, RetakeError, Timeout

# In seconds.
PATIENCE = 120.0
RECORDER_POLL = 0.02
SNAPSHOT_SUFFIX = ".snapshot"
SAVED = ("RECORD_COMPLETED", "RECORD_TIMEOUT")


class Machine:
    """Starts `retake run`, whose options the arguments are. With none, it is the default guest: a busybox shell.

    Disk images stay as they are unless `keep_writes` is set. Snapshots last as long as the machine, unless `snapshots`
    names a folder to keep them in, which machines can share. `snapshot` is one to start from. `options` are further
    words for the command line.
    """

    def __init__(
        self,
        *,
        kernel: StrPath | None = None,
        initrd: StrPath | None = None,
        append: str | None = None,
        disk: StrPath | Iterable[StrPath] = (),
        cdrom: StrPath | None = None,
        memory_mib: int | None = None,
        arch: str | None = None,
        cpu: str | None = None,
        smp: int | None = None,
        net: bool | str = False,
        keep_writes: bool = False,
        snapshot: str | None = None,
        snapshots: StrPath | None = None,
        paused: bool = False,
        options: Sequence[str] = (),
    ) -> None:
        options = _each(options)
        words = as_options(kernel=kernel, initrd=initrd, append=append, cdrom=cdrom, memory=memory_mib, arch=arch)
        words += as_options(disk=_each(disk), cpu=cpu, smp=smp)
        words += as_options(net=net, discard_writes=not keep_writes, paused=True)
        if not any(word.startswith("--vnc") for word in options):
            words.append("--vnc=none")
        kept = None if snapshots is None else Path(snapshots).absolute()
        if kept:
            kept.mkdir(parents=True, exist_ok=True)
        (guest_input, keys), (output, guest_output) = os.pipe(), os.pipe()
        self._console = Console(keys, output)
        with contextlib.ExitStack() as undo:
            undo.callback(self._console.close)
            try:
                self._driven = Driven(["run", *words, *options], stdin=guest_input, stdout=guest_output, readable=kept)
            finally:
                os.close(guest_input)
                os.close(guest_output)
            undo.callback(self._driven.close)
            self._snapshots = kept or self._driven.folder
            if snapshot is not None:
                self.load_snapshot(snapshot)
            if not paused:
                self.resume()
            undo.pop_all()
        self._finalizer = weakref.finalize(self, _close, self._driven, self._console)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is None:
            self.close()
        else:
            self._finalizer()

    def close(self) -> None:
        """Switches the machine off, and completes its recording. It raises if that could not be done."""
        was_running = self._driven.child.process.poll() is None
        self._finalizer()
        if was_running and self._driven.child.process.returncode:
            raise self._driven.child.failure()

    def wait(self, timeout: float | None = PATIENCE) -> None:
        """Waits until the guest has switched itself off, and closes the machine."""
        try:
            status = self._driven.child.process.wait(timeout)
        except subprocess.TimeoutExpired:
            raise Timeout(
                f"the guest is still on after {timeout} s. Its console ends in {self._console.tail()}"
            ) from None
        self.close()
        if status:
            raise self._driven.child.failure()

    @property
    def console(self) -> str:
        """What the first serial port has printed, without carriage returns."""
        return self._console.text()

    def type(self, text: str | bytes, *, timeout: float | None = PATIENCE) -> None:
        """Types on the serial console. Every byte arrives, at the pace at which the guest reads."""
        self._driven.check_open()
        try:
            self._console.send(text.encode() if isinstance(text, str) else text, timeout)
        except BrokenPipeError:
            raise self._driven.child.failure() from None

    def wait_for(self, text: str, *, timeout: float | None = PATIENCE) -> str:
        """Waits for text on the console, and returns what came between the last text that was waited for and it."""
        match = self._wait(re.compile(re.escape(text.replace("\r", ""))), repr(text), timeout)
        return match.string[: match.start()]

    def wait_for_match(self, pattern: str | re.Pattern[str], *, timeout: float | None = PATIENCE) -> re.Match[str]:
        """The same for a regular expression, which can match as soon as a part of a line has come."""
        compiled = re.compile(pattern)
        return self._wait(compiled, f"a match for {compiled.pattern!r}", timeout)

    def _wait(self, pattern: re.Pattern[str], what: str, timeout: float | None) -> re.Match[str]:
        if match := self._console.wait_for(pattern, what, timeout):
            return match
        self._driven.check_open()
        end = self._driven.child.failure()
        raise ProgramFailed(f"{what} never came: {end}. The console ends in {self._console.tail()}", end.exit_status)

    def press(self, *keys: str) -> None:
        """Presses keys of the keyboard together, and releases them: `press("ctrl", "alt", "delete")`."""
        self.qmp("send-key", {"keys": [{"type": "qcode", "data": key} for key in keys]})

    def screenshot(self) -> bytes:
        """The screen, as a PNG file."""
        return self._driven.screenshot()

    @property
    def step(self) -> int:
        """The machine's position, which is the same number in its recordings."""
        return int(self.qmp("query-replay")["icount"])

    @property
    def is_running(self) -> bool:
        """False while it is paused, and once it is off."""
        return self._driven.child.process.poll() is None and bool(self.qmp("query-status")["running"])

    def pause(self) -> None:
        self.qmp("stop")

    def resume(self) -> None:
        self.qmp("cont")

    def reset(self) -> None:
        self.qmp("system_reset")

    def press_power_button(self) -> None:
        self.qmp("system_powerdown")

    def insert_cd(self, files: Iterable[StrPath]) -> None:
        """Puts a CD with these files into the drive. With none, it empties the drive."""
        self.qmp("retake-insert-files", {"files": _on_disc(files)})

    def save_snapshot(self, name: str) -> None:
        """Saves the whole state, with the writes to the disks. An older snapshot of that name is replaced."""
        self._driven.check_open()
        # The child may be unable to write among the snapshots, and other machines must never see half of one.
        with TemporaryDirectory(dir=self._driven.folder) as private, TemporaryDirectory(dir=self._snapshots) as near:
            self.qmp("retake-save-state", {"file": f"{private}/state"})
            os.replace(shutil.move(f"{private}/state", near), self._snapshot_file(name))

    def load_snapshot(self, name: str) -> None:
        """Returns to a snapshot. Output that came before is no longer waited for."""
        file, was_running = self._saved(name), self.is_running
        self.pause()
        try:
            self.qmp("retake-load-state", {"file": str(file)})
            self._console.skip()
        finally:
            if was_running:
                self.resume()

    def delete_snapshot(self, name: str) -> None:
        self._saved(name).unlink()

    def list_snapshots(self) -> list[str]:
        files = self._snapshots.glob(f"*{SNAPSHOT_SUFFIX}")
        return sorted(unquote(file.name.removesuffix(SNAPSHOT_SUFFIX)) for file in files)

    def _snapshot_file(self, name: str) -> Path:
        return self._snapshots / (name.replace("%", "%25").replace("/", "%2F") + SNAPSHOT_SUFFIX)

    def _saved(self, name: str) -> Path:
        self._driven.check_open()
        if not (file := self._snapshot_file(name)).exists():
            raise CommandError(f"there is no snapshot called {name!r}")
        return file

    def start_record(self, file: StrPath) -> None:
        self.qmp("retake-begin-record", {"file": os.path.abspath(file)})

    def stop_record(self) -> None:
        self.qmp("retake-end-record")

    @contextlib.contextmanager
    def record(self, file: StrPath) -> Iterator[None]:
        """Records what the guest does within a `with` block. The recording is completed however the block ends."""
        self.start_record(file)
        try:
            yield
        except BaseException:
            with contextlib.suppress(RetakeError):
                self.stop_record()
            raise
        try:
            self.stop_record()
        except (ProgramFailed, Closed):
            # A machine that was switched off has completed its recording.
            if self._driven.child.process.returncode:
                raise

    @contextlib.contextmanager
    def auto_record(
        self,
        file: StrPath,
        *,
        binary_name: str | None = None,
        timeout_start: float | None = None,
        timeout_record: float | None = None,
        autorun_binary: str | None = None,
        autorun_args: Iterable[str] = (),
        autorun_files: Iterable[StrPath] = (),
    ) -> Iterator[None]:
        """Arms the recorder for a program, or without `binary_name` for the guest's stubs.

        The `with` block makes the guest start it. Its end waits for the recording, or raises `RecordFailed`.
        """
        plan = {
            "file": os.path.abspath(file),
            "binary-name": binary_name,
            "timeout-start": timeout_start,
            "timeout-record": timeout_record,
            "autorun-binary": autorun_binary,
            "autorun-args": _each(autorun_args),
            "autorun-files": _on_disc(autorun_files),
        }
        before = _identity(file)
        self.qmp("retake-auto-record", given(plan))
        try:
            yield
            report = self._await_recorder(lambda: _identity(file) != before)
        except BaseException:
            with contextlib.suppress(RetakeError):
                self.qmp("retake-auto-record-cancel")
            raise
        if report["status"] not in SAVED:
            raise RecordFailed(report["fail-reason"], report["status"])

    def _await_recorder(self, is_saved: Callable[[], bool]) -> Any:
        try:
            while not (report := self.qmp("query-retake-auto-record"))["finished"]:
                time.sleep(RECORDER_POLL)
        except (ProgramFailed, Closed):
            if self._driven.child.process.returncode:
                raise
            # The guest has switched itself off. The recorder gives the file its name only when it is whole.
            status = "RECORD_COMPLETED" if is_saved() else "FAILED"
            return {"status": status, "fail-reason": "the guest switched its machine off"}
        return report

    def qmp(self, command: str, arguments: Mapping[str, object] | None = None) -> Any:
        """Runs any QMP command, and returns its answer."""
        return self._driven.call(command, arguments)

    def monitor(self, line: str) -> str:
        """Runs any monitor command, and returns what it prints."""
        text = str(self.qmp("human-monitor-command", {"command-line": line})).replace("\r\n", "\n")
        if text.startswith("Error: "):
            raise CommandError(text.removeprefix("Error: ").rstrip())
        return text


def _identity(file: StrPath) -> tuple[int, int] | None:
    with contextlib.suppress(FileNotFoundError):
        status = os.stat(file)
        return status.st_ino, status.st_mtime_ns
    return None


def _each(items: Iterable[StrPath] | StrPath) -> list[str]:
    """A lone string is one item, and not its characters."""
    return [os.fspath(item) for item in ([items] if isinstance(items, str | os.PathLike) else items)]


def _on_disc(files: Iterable[StrPath]) -> list[dict[str, str]]:
    return [{"name": Path(path).name, "path": os.path.abspath(path)} for path in _each(files)]


def _close(driven: Driven, console: Console) -> None:
    driven.close()
    console.close()
