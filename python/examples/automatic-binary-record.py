#!/usr/bin/env python3
"""Uploads a program, has it run and recorded with no hands on the guest, and lists what it did.

It needs a live snapshot in which the guest waits for a CD, such as prepare-vm.py makes.
"""

import argparse
import collections
import sys
import time

from retake.project_manager import ProjectManager

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--url", default="http://127.0.0.1:8880/", help="with USER:PASSWORD@, or set RETAKE_CREDENTIALS")
parser.add_argument("--snapshot", type=int, required=True, help="the id of the VM's snapshot")
parser.add_argument("--live-snapshot", default="ready")
parser.add_argument("--scenario", help="the name of the new scenario")
parser.add_argument("--timeout", type=float, default=60, help="the longest record, in seconds")
parser.add_argument("--download", metavar="FILE", help="also save the recording here")
parser.add_argument("binary")
parser.add_argument("args", nargs=argparse.REMAINDER, help="command-line text for it")
arguments = parser.parse_args()

pm = ProjectManager(arguments.url)
binary = pm.upload_file(arguments.binary)
name = arguments.scenario or f"{binary['name']} {time.strftime('%F %T')}"

session = pm.start_qemu_snapshot_session(arguments.snapshot, live_snapshot=arguments.live_snapshot)["session"]
try:
    scenario = pm.create_scenario(name, arguments.snapshot, description=f"An automatic record of {binary['name']}")
    task = pm.auto_record_binary(
        qemu_session_id=session["id"],
        scenario_id=scenario["id"],
        binary_name=binary["id"],
        autorun_binary=binary["id"],
        autorun_args=arguments.args,
        timeout_record=arguments.timeout,
    )["task"]
    task = pm.wait_for_task(task["id"])
    if task["status"] != "SUCCESS":
        pm.delete_scenario(scenario["id"])
        sys.exit(f"no record: {task['display_recorder_status']}: {task['fail_reason']!r}")
    pm.commit_record(session["id"], scenario["id"], record=task["record_name"])
finally:
    pm.stop_session(session["id"])

# The index and the tables make seeks and the web pages quick.
pm.wait_for_task(pm.replay_scenario(scenario["id"])["task"]["id"])
if arguments.download:
    pm.download_record(scenario["id"], arguments.download)

with pm.connect(scenario["name"]) as server:
    print(f"{scenario['name']}: {server.last - server.first:,} steps from {server.position.pc:#x}")
    counts = collections.Counter[str]()
    for call in server.syscalls():
        counts[call.name] += 1
        if call.name in ("execve", "open", "openat", "connect", "unlink", "write"):
            print(f"{call.step:>14} {call.name}{tuple(call.args)!r} = {call.error or call.result}")
    print(", ".join(f"{count} {name}" for name, count in counts.most_common()))
