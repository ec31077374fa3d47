#!/usr/bin/env python3
"""Times a boot and some jobs on QEMU, and on retake while it records and replays."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

import guest
from product import RETAKE, SYSTEM, figure, icount

ROWS = ["qemu", "no-index", "record", "replay", "four-cpus"]

# On four processors the other jobs, whose processes overlap, do different work.
SINGLE_THREADED = ["database", "orbits", "words", "zstd", "luajit", "python", "remap", "rewrite"]


@dataclass
class Row:
    seconds: dict[str, float] = field(default_factory=dict)
    checksums: dict[str, str] = field(default_factory=dict)
    console: bytes = b""
    peak_mib: int = 0


def measure(command: list[str], environment: dict[str, str]) -> Row:
    """A job lasts from the line that ends the one before it to its own."""
    row, previous = Row(), time.monotonic()
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, env=os.environ | environment)
    for line in child.stdout or []:
        row.console += line
        match line.decode(errors="replace").split()[-3:]:
            case ["==", job, checksum]:
                now = time.monotonic()
                row.seconds[job], row.checksums[job], previous = now - previous, checksum, now
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{command[0]} failed with status {os.waitstatus_to_exitcode(status)}")
    row.peak_mib = usage.ru_maxrss >> 10
    return row


def processor_seconds(pid: int) -> float:
    threads = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(threads[11]) + int(threads[12])) / os.sysconf("SC_CLK_TCK")


def report_idle(boot: list[str], seconds: int, file: Path) -> None:
    settling = 5
    command = [*SYSTEM, *boot, guest.command_line(f"rest={seconds + 2 * settling}"), *icount("record", file)]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as child:
        next(line for line in child.stdout or [] if b"== boot" in line)
        time.sleep(settling)
        used, size = processor_seconds(child.pid), file.stat().st_size
        time.sleep(seconds)
        used, size = processor_seconds(child.pid) - used, file.stat().st_size - size
        if child.poll() is not None:
            sys.exit("the idle guest stopped while it was being measured")
        child.communicate()
    print(f"an idle guest: {used / seconds:.1%} of a core, {size * 3600 / seconds / 1024:.0f} KiB an hour")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", default="qemu,record,replay", help=f"some of {','.join(ROWS)}")
    parser.add_argument("--jobs", default=",".join(guest.JOBS), help="`wide` names those that need larger programs")
    parser.add_argument("--append", default="", metavar="WORDS", help="for the kernel, such as mitigations=auto")
    parser.add_argument("--idle", type=int, default=30, metavar="SECONDS", help="how long to watch an idle guest")
    parser.add_argument("--rounds", type=int, default=3, help="each time is the best of so many runs")
    parser.add_argument("--arch", choices=["x86_64", *guest.FOREIGN], default="x86_64")
    options = parser.parse_args()
    options.jobs = options.jobs.replace("wide", ",".join(guest.WIDE_JOBS))
    known = guest.JOBS + guest.WIDE_JOBS
    names, jobs = options.rows.split(","), ["boot", *options.jobs.split(",")]
    if not set(names) <= set(ROWS) or not set(jobs[1:]) <= set(known):
        parser.error(f"the rows are {', '.join(ROWS)}, and the jobs are {', '.join(known)}")
    if "replay" in names and "record" not in names:
        parser.error("the row replay needs the row record")
    if options.rounds < 1:
        parser.error("there must be a round")

    is_wide, is_foreign = not set(jobs).isdisjoint(guest.WIDE_JOBS), options.arch in guest.FOREIGN
    if is_wide and is_foreign:
        parser.error("the wide jobs are only for x86_64")
    boot = guest.build_foreign(options.arch) if is_foreign else guest.build(wide=is_wide)
    rounds: list[dict[str, Row]] = [{} for _ in range(options.rounds)]
    machine = [*boot, guest.command_line(f"jobs={options.jobs} {options.append}", options.arch)]
    with tempfile.TemporaryDirectory(dir=guest.FOLDER) as scratch:
        file, private = Path(scratch, "run.rr"), {"XDG_DATA_HOME": scratch}
        os.environ.update(private)
        for rows in rounds:
            for name in sorted(names, key=ROWS.index):
                own_file = file if name in ("record", "replay") else Path(scratch, "other.rr")
                ours = [RETAKE, f"system-{options.arch}", *icount("replay" if name == "replay" else "record", own_file)]
                program = {"qemu": [f"qemu-system-{options.arch}"], "four-cpus": [*ours, "-smp", "4"]}.get(name, ours)
                rows[name] = measure([*program, *machine], {"RETAKE_INDEX_BUDGET": "0"} if name == "no-index" else {})
                if list(rows[name].seconds) != jobs:
                    sys.exit(f"{name} did not finish its jobs: {rows[name].console[-400:]!r}")
            check(rows)
        report({name: best([rows[name] for rows in rounds]) for name in rounds[0]}, jobs)
        if "record" in names:
            print(f"inputs and hashes: {figure(file, 'log_bytes') / 1024:.1f} KiB of {file.stat().st_size >> 20} MiB")
        if options.idle and not is_foreign:
            report_idle(boot, options.idle, file)


def check(rows: dict[str, Row]) -> None:
    first = next(iter(rows.values())).checksums
    if any(row.checksums != first for row in rows.values()):
        sys.exit(f"the checksums differ: { {name: row.checksums for name, row in rows.items()} }")
    if "replay" in rows and rows["replay"].console != rows["record"].console:
        sys.exit("the replay printed something other than its recording")


def best(runs: list[Row]) -> Row:
    """A shared host only ever adds time, so the shortest is the truest. The peak memory is the worst."""
    seconds = {job: min(run.seconds[job] for run in runs) for job in runs[0].seconds}
    return Row(seconds, runs[0].checksums, peak_mib=max(run.peak_mib for run in runs))


def report(rows: dict[str, Row], jobs: list[str]) -> None:
    print(" " * 9, *(f"{heading:>8}" for heading in [*jobs, "peak MiB"]))
    for name, row in rows.items():
        print(f"{name:9}", *(f"{seconds:8.2f}" for seconds in row.seconds.values()), f"{row.peak_mib:8}")
    print("checksums, the same in every row:", *list(next(iter(rows.values())).checksums.values())[1:])
    for ours, base in [("record", "qemu"), ("replay", "qemu"), ("record", "no-index"), ("four-cpus", "record")]:
        if ours in rows and base in rows:
            counted = [job for job in jobs if ours != "four-cpus" or job in SINGLE_THREADED] or jobs
            ratios = [rows[base].seconds[job] / rows[ours].seconds[job] for job in counted]
            mean = statistics.geometric_mean(ratios)
            print(f"{ours} has {mean:.2f} times the speed of {base}, and {min(ratios):.2f} in its worst column")


if __name__ == "__main__":
    main()
