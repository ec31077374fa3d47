"""What goes wrong with a machine or a replay. The Project Manager's refusals are in `project_manager.errors`."""


class RetakeError(Exception):
    """The base of every exception of this package."""


class ProgramNotFound(RetakeError):
    """There is no `retake` program to start."""


class ProgramFailed(RetakeError):
    """The `retake` program ended when it should not have. The text is its own message."""

    def __init__(self, message: str, exit_status: int | None = None) -> None:
        super().__init__(message)
        self.exit_status = exit_status


class Diverged(RetakeError):
    """A replay did not reach the state that was recorded."""


class CommandError(RetakeError):
    """A machine or a replay refused a command, and is as it was."""


class Cancelled(RetakeError):
    """Another thread has cancelled the move."""


class NotMapped(CommandError):
    """There is no RAM behind `address` at this position. `data` is what lies before it."""

    def __init__(self, address: int, data: bytes = b"") -> None:
        super().__init__(address, data)
        self.address, self.data = address, data

    def __str__(self) -> str:
        return f"the memory at {self.address:#x} is not mapped"


class Closed(RetakeError):
    """The machine or the replay has been closed."""


class Timeout(RetakeError, TimeoutError):
    """What was waited for did not come in time."""


class RecordFailed(RetakeError):
    """An auto-record left no recording. `status` is the recorder's: `ABORTED`, `TIMEOUT` or `FAILED`."""

    def __init__(self, reason: str, status: str = "FAILED") -> None:
        super().__init__(reason)
        self.status = status


def refusal(text: str) -> RetakeError:
    """The exception for a command's error, which the program tells apart only in words."""
    if text == "interrupted":
        return Cancelled(text)
    return Diverged(text) if text.startswith("the replay diverged") else CommandError(text)
