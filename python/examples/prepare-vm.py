#!/usr/bin/env python3
"""Registers a Linux guest with a Project Manager, and saves a live snapshot in which it waits for a CD.

The guest must boot to a root shell on its serial console, with drivers for ISO 9660 and for its CD drive: IDE on a
PC, and virtio on AArch64.
"""

import argparse

from retake.project_manager import ProjectManager

# The quotes keep the shell's echo of this line from looking like its output.
WAIT_FOR_CD = (
    "mkdir -p /mnt; echo waiting for a 'CD'; "
    "until mount -r -t iso9660 /dev/sr0 /mnt || mount -r -t iso9660 /dev/vda /mnt; "
    "do sleep 0.1; done 2>/dev/null; . /mnt/autorun.sh\n"
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("name", help="of the new VM")
parser.add_argument("--url", default="http://127.0.0.1:8880/", help="with USER:PASSWORD@, or set RETAKE_CREDENTIALS")
parser.add_argument("--kernel", required=True)
parser.add_argument("--initrd", required=True)
parser.add_argument("--append", default="quiet")
parser.add_argument("--prompt", default="# ")
parser.add_argument("--live-snapshot", default="ready")
arguments = parser.parse_args()

pm = ProjectManager(arguments.url)
kernel, initrd = pm.upload_file(arguments.kernel), pm.upload_file(arguments.initrd)
vm = pm.register_vm(arguments.name, kernel=kernel["id"], initrd=initrd["id"], append=arguments.append)
session = pm.start_qemu_snapshot_session(vm["snapshot_id"])["session"]["id"]
try:
    pm.wait_for_console(session, arguments.prompt, timeout=300)
    pm.type_on_console(session, WAIT_FOR_CD)
    pm.wait_for_console(session, "waiting for a CD", timeout=60)
    pm.save_live_snapshot_qemu_session(session, live_snapshot_name=arguments.live_snapshot)
finally:
    pm.stop_session(session)
print(vm["snapshot_id"])
