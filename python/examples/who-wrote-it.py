#!/usr/bin/env python3
"""Finds a text in the guest's RAM at the end of a recording, and goes back to whoever wrote each copy."""

import argparse
import itertools

import retake
from retake.project_manager import ProjectManager

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("recording", help="a file, or with --url the name of a scenario")
parser.add_argument("text")
parser.add_argument("--url", help="that of a Project Manager")
parser.add_argument("--copies", type=int, default=5, help="the most to follow")
arguments = parser.parse_args()


def report(replay: retake.Replay) -> None:
    end = replay.seek(replay.last)
    for address in itertools.islice(replay.search(arguments.text), arguments.copies):
        replay.seek(end)
        write = replay.previous_access(address, reads=False, physical=True)
        if write is None:
            print(f"{address:#x}: there from the start")
        elif write.pc is None:
            print(f"{address:#x}: written at step {write.step} by a device")
        else:
            code = replay.disassemble(write.pc, processor=write.processor)[0].instruction
            print(f"{address:#x}: written at step {write.step} by `{code}` at {write.symbol or hex(write.pc)}")


if arguments.url:
    with ProjectManager(arguments.url).connect(arguments.recording) as server:
        report(server)
else:
    with retake.open(arguments.recording) as replay:
        report(replay)
