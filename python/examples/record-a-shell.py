#!/usr/bin/env python3
"""Boots the default guest, and records nothing but one command of its shell."""

import argparse

import retake

PROMPT = " # "

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", help="where to write the recording")
parser.add_argument("command")
arguments = parser.parse_args()

with retake.Machine(memory_mib=128) as machine:
    machine.wait_for(PROMPT)
    with machine.record(arguments.file):
        machine.type(arguments.command + "\n")
        machine.wait_for(PROMPT)

with retake.open(arguments.file) as replay:
    print(f"{replay.last - replay.first:,} steps")
    for process in replay.processes():
        if process.executions:
            print(f"{process.arguments!r} started at step {process.step} and exited with {process.exit_status}")
