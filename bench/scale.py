#!/usr/bin/env python3
"""Shows how costs grow with the length of a recording, with a guest's memory, and with the size of a disk."""

import argparse
import os
import random
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import guest
from product import RETAKE, figure, icount
from travel import Machine, started, timed

Column = dict[str, float]
FILE = Path("run.rr")
REPLAY = ["-S", "-display", "none", *icount("replay", FILE)]


def options(boot: list[str], words: str, *more: str) -> list[str]:
    return ["file:console" if word == "stdio" else word for word in [*boot, guest.command_line(words), *more]]


def await_job(machine: Machine, job: str) -> None:
    while f"== {job} " not in (console := Path("console").read_text(errors="replace")):
        if not machine.ask("query-status")["running"]:
            raise RuntimeError(f"the guest stopped before {job}: {console[-300:]}")
        time.sleep(0.05)


def peak_mib(machine: Machine) -> float:
    status = Path(f"/proc/{machine.ask('query-cpus-fast')[0]['thread-id']}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def mib_on_disk(pattern: str) -> float:
    return sum(path.stat().st_blocks for path in Path().rglob(pattern)) / 2048


def moves(seeks: int) -> Column:
    """Opens the recording at its end, steps back from there, and seeks at random."""
    last, began = figure(FILE, "last_step"), time.monotonic()
    with started(*REPLAY) as machine:
        machine.seek(last)
        opening = time.monotonic() - began
        back = [timed(machine.seek, last - distance) for distance in (1, 2, 3)]
        far = [timed(machine.seek, step) for step in random.Random(1).sample(range(last), seeks)]
        return {
            "steps, billions": last / 1e9,
            "recording, MiB": mib_on_disk("run.rr"),
            "index, MiB": mib_on_disk("run.rr.index"),
            "open at the end, s": opening,
            "step back, median s": statistics.median(back),
            "seek, median s": statistics.median(far),
            "seek, worst s": max(far),
            "replayer's peak, MiB": peak_mib(machine),
        }


def length(seconds: int) -> Column:
    jobs = f"repeat=1 jobs={','.join(guest.JOBS)}"
    with started(*options(guest.build(), jobs, *icount("record", FILE))) as machine:
        time.sleep(seconds)
        column = {"recorder's peak, MiB": peak_mib(machine)}
    return column | moves(15) | {"verify, s": timed(subprocess.check_output, [RETAKE, "verify", FILE])}


def snapshots(machine: Machine) -> Column:
    column = {"save, s": timed(machine.monitor, "savevm first"), "snapshot, MiB": mib_on_disk("*snapshots")}
    time.sleep(1)
    column["save again, s"] = timed(machine.monitor, "savevm second")
    column["second snapshot, MiB"] = mib_on_disk("*snapshots") - column["snapshot, MiB"]
    return column | {"load, s": timed(machine.monitor, "loadvm first")}


def live_and_recorded(machine_options: list[str], job: str, commits: bool = False) -> Column:
    began = time.monotonic()
    with started(*machine_options) as machine:
        machine.ask("query-status")
        column = {"start, s": time.monotonic() - began, "boot, s": timed(await_job, machine, "boot")}
        column[f"{job}, s"] = timed(await_job, machine, job)
        column |= snapshots(machine) | {"machine's peak, MiB": peak_mib(machine)}
        if commits:
            column["commit, s"] = timed(machine.monitor, "commit all")
    for file in Path().rglob("*snapshots"):
        file.unlink()
    with started(*machine_options, *icount("record", FILE)) as machine:
        await_job(machine, job)
    return column | moves(3)


def memory(gib: int) -> Column:
    """The guest fills half of its memory with noise."""
    words = f"jobs=fill-memory mib={gib * 512} rest=9999"
    return live_and_recorded(options(guest.build(), words, "-m", f"{gib}G"), "fill-memory")


def disk(gib: int) -> Column:
    """The image is an empty qcow2 one over a sparse raw file."""
    with open("base", "wb") as base:
        base.truncate(gib << 30)
    subprocess.run(["qemu-img", "create", "-q", "-f", "qcow2", "-b", "base", "-F", "raw", "disk"], check=True)
    words = f"drivers=virtio_pci,virtio_blk disk=vda mib={gib << 10} jobs=attach,scatter rest=9999"
    drive = ["-drive", "file=disk,if=virtio", "-snapshot"]
    return live_and_recorded(options(guest.build(with_drivers=True), words, *drive), "scatter", commits=True)


def compare(measure: Callable[[int], Column], sizes: list[int], unit: str) -> None:
    columns = []
    for size in sizes:
        with tempfile.TemporaryDirectory(dir=guest.FOLDER) as scratch:
            os.chdir(scratch)
            os.environ["XDG_DATA_HOME"] = scratch
            columns.append(measure(size))
            os.chdir(guest.FOLDER)
    print(f"{measure.__name__:24}", *(f"{f'{size} {unit}':>10}" for size in sizes))
    for row in columns[0]:
        print(f"  {row:22}", *(f"{column[row]:10.2f}" for column in columns), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["length", "memory", "disk"])
    parser.add_argument("--seconds", type=int, default=30, help="the length of the shorter recording")
    parser.add_argument("--gib", type=int, nargs="+", default=[1, 4, 8], help="the sizes of memory")
    chosen = parser.parse_args()
    guest.build()
    for measure, sizes, unit in [
        (length, [chosen.seconds, 10 * chosen.seconds], "s"),
        (memory, chosen.gib, "GiB"),
        (disk, [1, 1024], "GiB"),
    ]:
        if chosen.only in (None, measure.__name__):
            compare(measure, sizes, unit)


if __name__ == "__main__":
    main()
