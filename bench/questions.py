#!/usr/bin/env python3
"""Times the questions beside a plain replay, an armed recorder beside none, and the record of a program."""

import argparse
import os
import resource
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import guest
from product import RETAKE

QUESTIONS = ["replay", "syscalls", "syscalls --json", "processes", "accesses --address jiffies_64"]
# It does little but make system calls, which is the worst case for the questions.
CALLS = ",".join(["pipes"] * 12)
# A baseline, its recorders and their status, which is 1 where they wait in vain until the guest switches off.
RECORDERS = [
    ("run", ["record --binary absent", "record --asm-stub"], 1),
    ("record", ["record --binary init"], 0),
]


class Row(NamedTuple):
    command: str
    more: Sequence[str] = ()
    status: int = 0


class Timer:
    """Prints rows of the best of several runs, each beside the first row."""

    def __init__(self, folder: Path, runs: int) -> None:
        self.folder, self.runs = folder, runs

    def once(self, words: list[str], status: int = 0) -> tuple[float, float]:
        began, used = time.monotonic(), resource.getrusage(resource.RUSAGE_CHILDREN)
        environment = os.environ | {"XDG_DATA_HOME": str(self.folder)}
        done = subprocess.run(
            [RETAKE, *words], input=b"", stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, env=environment, check=False
        )
        if done.returncode != status:
            raise SystemExit(f"{' '.join(words)}: {done.stderr.decode()}")
        now = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.monotonic() - began, now.ru_utime + now.ru_stime - used.ru_utime - used.ru_stime

    def compare(self, rows: list[Row]) -> None:
        """The rows take turns, so that a slow minute of the host does not fall on one of them."""
        rounds = [[self.once([*row.command.split(), *row.more], row.status) for row in rows] for _ in range(self.runs)]
        best = [min(runs) for runs in zip(*rounds, strict=True)]
        for row, (wall, cpu) in zip(rows, best, strict=True):
            ratios = f"{wall / best[0][0]:.2f} | {cpu / best[0][1]:.2f}"
            print(f"| `{row.command}` | {wall:.2f} | {cpu:.2f} | {ratios} |", flush=True)


def heading(title: str) -> None:
    print(f"\n| {title} | Seconds | CPU seconds | Ratio | CPU ratio |\n|---|---|---|---|---|")


def machine(jobs: str) -> list[str]:
    options = guest.build()
    kernel, initrd = (options[options.index(name) + 1] for name in ("-kernel", "-initrd"))
    return ["--kernel", kernel, "--initrd", initrd, "--append", guest.command_line(f"jobs={jobs}"), "--no-reboot"]


def questions(timer: Timer, title: str, jobs: str) -> None:
    timer.once(["record", *machine(jobs)])
    heading(title)
    timer.compare([Row(command) for command in QUESTIONS])


def recorders(timer: Timer, jobs: str) -> None:
    heading("Armed recorder")
    for baseline, armed, status in RECORDERS:
        patient = [*machine(jobs), "--timeout-start=0", "--timeout-record=0"]
        timer.compare([Row(baseline, machine(jobs)), *(Row(command, patient, status) for command in armed)])


def main() -> None:
    parts = ["program", "calls", "jobs", "recorder"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", default=",".join(parts), help="what to measure, with commas")
    parser.add_argument("--jobs", default=",".join(guest.JOBS), help="the jobs to record, with commas")
    parser.add_argument("--runs", type=int, default=3, help="the best of so many runs counts")
    options = parser.parse_args()
    wanted = options.parts.split(",")
    if unknown := set(wanted) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    with tempfile.TemporaryDirectory() as folder:
        timer = Timer(Path(folder), options.runs)
        if "program" in wanted:
            timer.once(["record", "--", "/bin/true"])
            heading("A program, with a warm cache")
            timer.compare([Row("record -- /bin/true")])
        if "calls" in wanted:
            questions(timer, "Questions about system calls alone", CALLS)
        if "jobs" in wanted:
            questions(timer, "Questions about the jobs", options.jobs)
        if "recorder" in wanted:
            recorders(timer, options.jobs)


if __name__ == "__main__":
    main()
