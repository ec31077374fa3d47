"""What a replay answers. The fields are those of the JSON rows, with addresses as integers and bytes as bytes.

A guest's text that is not UTF-8 keeps its bytes as `os.fsdecode` does: `text.encode(errors="surrogateescape")`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self


@dataclass(frozen=True, slots=True)
class Row:
    @classmethod
    def from_json(cls, row: Mapping[str, Any]) -> Self:
        """Keys that a newer program adds are ignored."""
        return cls(**{field.name: _decode(field.name, row.get(field.name)) for field in fields(cls)})


@dataclass(frozen=True, slots=True)
class Position(Row):
    """A moment of a recording. From `processor` on, the fields are those of the processor whose turn it is."""

    step: int
    first: int
    last: int
    nanoseconds: int
    memory_mib: int
    processors: int
    processor: int
    pc: int
    symbol: str | None
    stack_pointer: int
    privilege: int
    address_space: int


@dataclass(frozen=True, slots=True)
class Instruction(Row):
    address: int
    symbol: str | None
    bytes: bytes
    instruction: str


@dataclass(frozen=True, slots=True)
class Access(Row):
    """A read or a write. One by a device has no `processor`, `pc`, `symbol` or `address_space`."""

    step: int
    write: bool
    device: bool
    address: int
    length: int
    data: bytes
    processor: int | None
    pc: int | None
    symbol: str | None
    address_space: int | None


@dataclass(frozen=True, slots=True)
class Execution(Row):
    step: int
    program: str


@dataclass(frozen=True, slots=True)
class Process(Row):
    step: int
    process: int
    pid: int | None
    parent: int | None
    parent_pid: int | None
    program: str | None
    arguments: list[str]
    address_space: int
    threads: int
    executions: list[Execution]
    ended: int | None
    exit_status: int | None
    signal: str | int | None


@dataclass(frozen=True, slots=True)
class Syscall(Row):
    """In `args`, a pointer to what was not decoded is a string such as `"0x401000"`."""

    step: int
    processor: int
    process: int
    pid: int | None
    tid: int | None
    program: str | None
    number: int
    name: str
    args: list[Any]
    result: int | None
    error: str | None
    returned: int | None


@dataclass(frozen=True, slots=True)
class TraceStep(Row):
    """`kind` is `instruction`, `exception`, `interrupt`, `input` or `wait`."""

    step: int
    kind: str
    processor: int
    pc: int
    symbol: str | None
    bytes: bytes | None
    instruction: str | None
    vector: int | None
    changes: dict[str, int]


@dataclass(frozen=True, slots=True)
class Output(Row):
    """Up to a line from a serial port. For each byte, `delays` has the steps from `step` to the one that sends it."""

    step: int
    port: int
    text: str
    delays: list[int]


@dataclass(frozen=True, slots=True)
class Packet(Row):
    step: int
    nanoseconds: int
    card: int
    sent: bool
    data: bytes


@dataclass(frozen=True, slots=True)
class Event(Row):
    """An input. `details` has the fields of its kind."""

    step: int
    kind: str
    details: dict[str, Any]

    @classmethod
    def from_json(cls, row: Mapping[str, Any]) -> Self:
        details = {name: _with_text(value) for name, value in row.items()}
        return cls(details.pop("step"), details.pop("kind"), details)


def number(text: str) -> int:
    return int(text, 16)


def _with_text(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_text(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value.keys() == {"hex"}:
        return bytes.fromhex(value["hex"]).decode(errors="surrogateescape")
    return {name: _with_text(item) for name, item in value.items()}


# A field's name has one meaning in all rows.
_DECODERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(["address", "address_space", "pc", "stack_pointer"], number),
    **dict.fromkeys(["bytes", "data"], bytes.fromhex),
    **dict.fromkeys(["args", "arguments", "program", "text"], _with_text),
    "changes": lambda changes: {name: number(value) for name, value in changes.items()},
    "executions": lambda rows: [Execution.from_json(row) for row in rows],
}


def _decode(name: str, value: Any) -> Any:
    return _DECODERS[name](value) if value is not None and name in _DECODERS else value
