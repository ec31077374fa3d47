#!/usr/bin/env python3
"""Records the jobs for some minutes, and times moving about in that recording."""

import argparse
import json
import os
import random
import socket
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import guest
from product import RETAKE, SYSTEM, figure, icount

# Not canonical, so no instruction is ever there.
NOWHERE = 0x4000_0000_0000_0000


def connect(path: str) -> socket.socket:
    client, deadline = socket.socket(socket.AF_UNIX), time.monotonic() + 60
    while client.connect_ex(path):
        if time.monotonic() > deadline:
            raise TimeoutError(f"nothing listens on {path}")
        time.sleep(0.005)
    return client


class Machine:
    """A running retake, through QMP and gdb's protocol."""

    def __init__(self) -> None:
        self.qmp = connect("qmp").makefile("rw")
        self.debugger: socket.socket | None = None
        self.qmp.readline()
        self.ask("qmp_capabilities")

    def ask(self, command: str, arguments: dict[str, object] | None = None) -> Any:
        self.qmp.write(json.dumps({"execute": command, "arguments": arguments or {}}) + "\n")
        self.qmp.flush()
        return next(reply for reply in map(json.loads, self.qmp) if "event" not in reply)["return"]

    def monitor(self, line: str) -> None:
        if complaint := self.ask("human-monitor-command", {"command-line": line}).strip():
            raise RuntimeError(f"{line}: {complaint}")

    def wait_for(self, step: int) -> None:
        while self.ask("query-status")["running"]:
            time.sleep(0.002)
        if (position := self.ask("query-replay")["icount"]) != step:
            raise RuntimeError(f"stopped at {position}, not at {step}")

    def seek(self, step: int) -> None:
        self.ask("replay-seek", {"icount": step})
        self.wait_for(step)

    def play_to(self, step: int) -> None:
        self.ask("replay-break", {"icount": step})
        self.ask("cont")
        self.wait_for(step)

    def gdb(self, packet: str) -> None:
        self.debugger = self.debugger or connect("gdb")
        self.debugger.sendall(f"${packet}#{sum(packet.encode()) % 256:02x}".encode())
        reply = b""
        while reply[-3:-2] != b"#":
            if not (more := self.debugger.recv(4096)):
                raise ConnectionError("the gdb server hung up")
            reply += more
        self.debugger.sendall(b"+")
        if reply.lstrip(b"+")[:2] in (b"$E", b"$#"):
            raise RuntimeError(f"{packet}: {reply!r}")


@contextmanager
def started(*options: str) -> Iterator[Machine]:
    servers = ["-qmp", "unix:qmp,server=on,wait=off", "-gdb", "unix:gdb,server=on,wait=off"]
    with subprocess.Popen([*SYSTEM, *options, *servers], stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as child:
        try:
            machine = Machine()
            yield machine
            machine.ask("quit")
            child.wait()
        finally:
            child.kill()


def timed(action: Callable[..., object], *arguments: object) -> float:
    began = time.monotonic()
    action(*arguments)
    return time.monotonic() - began


def spread(seconds: list[float]) -> str:
    return f"first {seconds[0]:.3f} s, median {statistics.median(seconds):.3f} s, worst {max(seconds):.3f} s"


def travel(file: Path) -> None:
    last, replay = figure(file, "last_step"), ["-S", "-display", "none", *icount("replay", file)]
    began = time.monotonic()
    with started(*replay) as machine:
        machine.seek(last)
        print(f"open at the end: {time.monotonic() - began:.2f} s")
        print("30 seeks:", spread([timed(machine.seek, step) for step in random.Random(1).sample(range(last), 30)]))
    distance = min(last - 1, 20_000_000_000)
    with started(*replay) as machine:
        forwards = timed(machine.play_to, distance)
    with started(*replay) as machine:
        machine.seek(distance)
        print("50 steps back:", spread([timed(machine.gdb, "bs") for _ in range(50)]))
        machine.gdb(f"Z1,{NOWHERE:x},1")
        backwards = timed(machine.gdb, "bc")
        machine.wait_for(0)
    print(f"reverse-continue over {distance} steps: {backwards:.1f} s, or {backwards / forwards:.2f} forward passes")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    minutes = parser.parse_args().minutes
    busy = [*guest.build(), guest.command_line(f"repeat=1 jobs={','.join(guest.JOBS)}")]
    with tempfile.TemporaryDirectory(dir=guest.FOLDER) as scratch:
        os.chdir(scratch)
        os.environ["XDG_DATA_HOME"] = scratch
        file = Path("run.rr")
        with started(*busy, *icount("record", file)):
            time.sleep(minutes * 60)
        index_mib = Path("run.rr.index").stat().st_size >> 20
        print(f"{figure(file, 'steps')} steps, log {figure(file, 'log_bytes') >> 10} KiB, index {index_mib} MiB")
        travel(file)
        with started(*busy) as machine:
            time.sleep(15)
            for line in ("savevm first", "savevm second", "loadvm first"):
                print(f"{line}: {timed(machine.monitor, line):.2f} s")
        seconds = timed(subprocess.check_output, [RETAKE, "verify", file])
        print(f"verify: {seconds:.0f} s, or {seconds / minutes / 60:.2f} of the time that recording took")


if __name__ == "__main__":
    main()
