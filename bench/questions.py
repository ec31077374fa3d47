#!/usr/bin/env python3
"""Records the jobs, and times the questions about that recording beside a plain replay."""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import guest
from product import RETAKE, SYSTEM, icount

ROWS = [["replay"], ["syscalls"], ["syscalls", "--json"], ["processes"], ["accesses", "--address", "jiffies_64"]]


def seconds(command: list[str]) -> float:
    began = time.monotonic()
    subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, check=True)
    return time.monotonic() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", default=",".join(guest.JOBS), help="the jobs to record, with commas")
    jobs = parser.parse_args().jobs
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "run.rr"
        seconds([*SYSTEM, *icount("record", file), *guest.build(), guest.command_line(f"jobs={jobs}")])
        print("| Command | Seconds | Times a replay |\n|---|---|---|")
        replay = None
        for row in ROWS:
            took = seconds([RETAKE, *row, str(file)])
            replay = replay or took
            print(f"| `{' '.join(row)}` | {took:.1f} | {took / replay:.2f} |", flush=True)


if __name__ == "__main__":
    main()
