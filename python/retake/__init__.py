"""Record a whole machine, and explore the recording in both directions.

`Machine` runs a guest and `open` explores a recording, both with the `retake` program as a child.
`retake.project_manager` is the client of `retake serve`.
"""

from ._child import StrPath, find_program
from ._file import FileReplay
from .errors import (
    Cancelled,
    Closed,
    CommandError,
    Diverged,
    NotMapped,
    ProgramFailed,
    ProgramNotFound,
    RecordFailed,
    RetakeError,
    Timeout,
)
from .machine import Machine
from .replay import Replay
from .rows import Access, Event, Execution, Instruction, Output, Packet, Position, Process, Syscall, TraceStep

# Without `open`, which a star import would put in the built-in's place.
__all__ = [
    "Access",
    "Cancelled",
    "Closed",
    "CommandError",
    "Diverged",
    "Event",
    "Execution",
    "Instruction",
    "Machine",
    "NotMapped",
    "Output",
    "Packet",
    "Position",
    "Process",
    "ProgramFailed",
    "ProgramNotFound",
    "RecordFailed",
    "Replay",
    "RetakeError",
    "Syscall",
    "Timeout",
    "TraceStep",
    "find_program",
]


def open(file: StrPath, *, memory_budget: int | str | None = None) -> Replay:
    """Opens a recording at its first step. `memory_budget`, such as `"256M"`, limits its checkpoints in memory."""
    return FileReplay(file, memory_budget=memory_budget)
