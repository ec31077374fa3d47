"""The analysis API, which is the same for a file and for a scenario of the Project Manager."""

import contextlib
import operator
import threading
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Iterator
from functools import cached_property
from typing import Any, Self, TypeVar

from ._json import Json, given
from .errors import NotMapped
from .rows import Access, Event, Instruction, Output, Packet, Position, Process, Row, Syscall, TraceStep, number

R = TypeVar("R", bound=Row)
Rows = Generator[R, None, None]

# The most that one command takes.
READ_BYTES = 1 << 20
MATCHES = 4096
PAGE_BYTES = 4096
# No board leaves more room than this for devices below the end of its RAM.
DEVICE_BYTES = 4 << 30


class Replay(ABC):
    """A recording, and a position in it. Moves return the new position; one that fails leaves it where it was.

    An address is an integer, or the name of a symbol of the guest's kernel. It is virtual unless `physical` is set,
    and meant as `processor` sees it, by default the one whose turn it is.
    """

    def __init__(self) -> None:
        self._position: Position | None = None
        # Where the machine behind it is, unless a move was broken off.
        self._step: int | None = None
        self._turn = threading.RLock()

    @abstractmethod
    def _call(self, command: str, arguments: Json) -> Any:
        """Runs QMP's `retake-COMMAND`."""

    @abstractmethod
    def _ask(self, question: str, options: Json) -> Generator[Json, None, None]:
        """Streams the rows of a question. The options are named as on the command line."""

    @abstractmethod
    def _describe(self) -> Json: ...

    @abstractmethod
    def _screenshot(self) -> bytes: ...

    @abstractmethod
    def cancel(self) -> None:
        """Makes the move that another thread is in raise `Cancelled`. Ctrl-C cancels a move by itself."""

    @abstractmethod
    def close(self) -> None:
        """Gives back all that it holds. Closing twice does no harm."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @cached_property
    def info(self) -> Json:
        """What `retake info --json` says of the recording, but for `file`."""
        return self._describe()

    @property
    def first(self) -> int:
        return self.position.first

    @property
    def last(self) -> int:
        return self.position.last

    @property
    def position(self) -> Position:
        with self._held():
            self._position = self._position or self._move("position", {})[0]
            return self._position

    def seek(
        self, where: int | Position | Access | Event | Output | Packet | Process | Syscall | TraceStep
    ) -> Position:
        """Goes to a step, or to just before what a row tells of."""
        with self._held():
            self._position = self._move(
                "seek", {"step": where.step if isinstance(where, Row) else operator.index(where)}
            )[0]
            return self._position

    def step(self, count: int = 1) -> Position:
        """Goes forwards, or with a negative count backwards. It stops at the recording's ends."""
        return self.seek(min(max(self.position.step + count, self.first), self.last))

    def step_back(self, count: int = 1) -> Position:
        return self.step(-count)

    def _move(self, command: str, arguments: Json) -> tuple[Position, Json]:
        try:
            answer = self._call(command, arguments)
        finally:
            self._step = None
        position = Position.from_json(answer.get("position", answer))
        self._step = position.step
        return position, answer

    @contextlib.contextmanager
    def _held(self, step: int | None = None) -> Iterator[None]:
        """Has the machine to itself, at `step` if one is given."""
        with self._turn:
            try:
                if step is not None and step != self._step:
                    self._move("seek", {"step": step})
                yield
            except KeyboardInterrupt:
                self.cancel()
                raise

    def _look(self, command: str, processor: int | None = None, *, at: int | None = None, **arguments: object) -> Any:
        with self._held(self.position.step if at is None else at):
            return self._call(command, given({**arguments, "cpu-index": processor}))

    def _address(self, address: int | str) -> str:
        address = self.address_of(address) if isinstance(address, str) else address
        if not 0 <= address < 1 << 64:
            raise ValueError(f"{address:#x} is no 64-bit address")
        return hex(address)

    def registers(self, *, processor: int | None = None) -> dict[str, int]:
        return {register["name"]: number(register["value"]) for register in self._look("registers", processor)}

    def read(self, address: int | str, size: int, *, physical: bool = False, processor: int | None = None) -> bytes:
        """Exactly `size` bytes. If a page is missing, `NotMapped` holds those before it."""
        if size < 0:
            raise ValueError(f"the size {size} is negative")
        start, data = number(self._address(address)), bytearray()
        while len(data) < size:
            wanted, here = min(size - len(data), READ_BYTES), self._address(start + len(data))
            piece = bytes.fromhex(self._look("read", processor, address=here, size=wanted, physical=physical)["bytes"])
            data += piece
            if len(piece) < wanted:
                raise NotMapped(start + len(data), bytes(data))
        return bytes(data)

    def read_int(
        self,
        address: int | str,
        size: int = 8,
        *,
        signed: bool = False,
        physical: bool = False,
        processor: int | None = None,
    ) -> int:
        """A little-endian integer."""
        return int.from_bytes(self.read(address, size, physical=physical, processor=processor), "little", signed=signed)

    def read_string(
        self, address: int | str, limit: int = PAGE_BYTES, *, physical: bool = False, processor: int | None = None
    ) -> bytes:
        """The bytes before the first NUL, and at most `limit`."""
        try:
            data = self.read(address, limit, physical=physical, processor=processor)
        except NotMapped as gap:
            if 0 not in (data := gap.data):
                raise
        return data.partition(b"\0")[0]

    def translate(self, address: int | str, *, processor: int | None = None) -> int | None:
        """The physical address of a virtual one, if it is mapped."""
        physical = self._look("read", processor, address=self._address(address), size=0)["physical_address"]
        return None if physical is None else number(physical)

    def search(
        self,
        pattern: bytes | str,
        address: int | str | None = None,
        size: int | None = None,
        *,
        physical: bool = False,
        processor: int | None = None,
    ) -> Iterator[int]:
        """The addresses of `pattern` in a range, or without one its physical addresses in all of RAM.

        It is this position's memory that is searched, even if the replay moves on meanwhile.
        """
        if address is None and size is None:
            address, size, physical = 0, (self.position.memory_mib << 20) + DEVICE_BYTES, True
        if address is None or size is None:
            raise ValueError("a range needs both an address and a size")
        digits = (pattern.encode(errors="surrogateescape") if isinstance(pattern, str) else pattern).hex()
        step, first = self.position.step, self._address(address)
        end = number(first) + size

        def matches(start: str | None) -> Iterator[int]:
            while start is not None:
                extent = {"address": start, "size": hex(end - number(start)), "physical": physical}
                found = self._look("search", processor, at=step, bytes=digits, limit=MATCHES, **extent)
                yield from map(number, found["matches"])
                start = found["next"]

        return matches(first)

    def next_access(
        self,
        address: int | str,
        size: int = 1,
        *,
        reads: bool = True,
        writes: bool = True,
        physical: bool = False,
        processor: int | None = None,
    ) -> Access | None:
        """Goes to just after the next access to a range. If there is none, the replay stays."""
        return self._find(address, processor, size=size, reads=reads, writes=writes, physical=physical)

    def previous_access(
        self,
        address: int | str,
        size: int = 1,
        *,
        reads: bool = True,
        writes: bool = True,
        physical: bool = False,
        processor: int | None = None,
    ) -> Access | None:
        """Goes to just before the previous access to a range. With `reads=False`, that is its last writer."""
        return self._find(address, processor, size=size, reads=reads, writes=writes, physical=physical, backwards=True)

    def _find(self, address: int | str, processor: int | None, **arguments: Any) -> Access | None:
        arguments = given({**arguments, "address": self._address(address), "cpu-index": processor})
        with self._held(self.position.step):
            self._position, found = self._move("find-access", arguments)
        return None if found["access"] is None else Access.from_json(found["access"])

    def disassemble(
        self, address: int | str | None = None, count: int = 1, *, processor: int | None = None
    ) -> list[Instruction]:
        """Up to `count` instructions, from `address` or the pc up to the first page that is not mapped."""
        start = None if address is None else self._address(address)
        return [Instruction.from_json(row) for row in self._look("disassemble", processor, address=start, count=count)]

    def screenshot(self) -> bytes:
        """The screen at this position, as a PNG file."""
        with self._held(self.position.step):
            return self._screenshot()

    def console(self, port: int = 0) -> str:
        """What a serial port has sent, from the recording's start up to this position, without carriage returns."""
        data = bytearray()
        while True:
            part = self._look("console", port=port, offset=len(data))
            data += bytes.fromhex(part["bytes"])
            if len(data) >= part["length"]:
                return data.decode(errors="replace").replace("\r", "")

    def address_of(self, symbol: str) -> int:
        """The address of a symbol of the guest's kernel."""
        return number(self._look("symbol", name=symbol)["address"])

    def symbol_at(self, address: int) -> str | None:
        """The kernel's symbol at or before an address, as in `do_exit+0x10`."""
        symbol: str | None = self._look("symbol", address=self._address(address))["symbol"]
        return symbol

    # The iterators cover the steps from `start` up to but not including `stop`, and do not move the replay.

    def processes(self, start: int | None = None, stop: int | None = None) -> Rows[Process]:
        """The processes of a Linux guest, in the order in which they end."""
        return self._rows(Process, "processes", start, stop)

    def syscalls(
        self,
        start: int | None = None,
        stop: int | None = None,
        *,
        name: str | Iterable[str] | None = None,
        pid: int | None = None,
        buffer_bytes: int | None = None,
    ) -> Rows[Syscall]:
        """Its system calls, with up to `buffer_bytes` of each buffer."""
        names = name if name is None or isinstance(name, str) else ",".join(name)
        return self._rows(Syscall, "syscalls", start, stop, name=names, pid=pid, bytes=buffer_bytes)

    def trace(self, start: int | None = None, stop: int | None = None, *, count: int | None = None) -> Rows[TraceStep]:
        """Every step, with its instruction and the registers that it changed."""
        return self._rows(TraceStep, "trace", start, stop, count=count)

    def accesses(
        self,
        address: int | str,
        size: int = 1,
        *,
        start: int | None = None,
        stop: int | None = None,
        reads: bool = True,
        writes: bool = True,
        physical: bool = False,
        address_space: int | None = None,
    ) -> Rows[Access]:
        """The accesses to a range. A virtual one is watched in every process, unless `address_space` names one."""
        if not (reads or writes):
            raise ValueError("ask for reads, for writes or for both")
        place = address if isinstance(address, str) else self._address(address)
        root = None if address_space is None else hex(address_space)
        extent = {"address": place, "length": size, "physical": physical, "address_space": root}
        return self._rows(Access, "accesses", start, stop, reads=reads, writes=writes, **extent)

    def events(self, start: int | None = None, stop: int | None = None) -> Rows[Event]:
        """The inputs."""
        return self._rows(Event, "events", start, stop)

    def output(self, start: int | None = None, stop: int | None = None) -> Rows[Output]:
        """What the first two serial ports sent, and when."""
        return self._rows(Output, "console", start, stop)

    def packets(self, start: int | None = None, stop: int | None = None) -> Rows[Packet]:
        """The frames of the network cards."""
        return self._rows(Packet, "pcap", start, stop)

    def _rows(self, kind: type[R], question: str, start: int | None, stop: int | None, **options: object) -> Rows[R]:
        with contextlib.closing(self._ask(question, given({"from": start, "to": stop, **options}))) as rows:
            yield from map(kind.from_json, rows)
