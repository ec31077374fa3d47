import sys
from pathlib import Path

import pytest

from support import PATIENCE, ROOT, run

WAIT_FOR_DISCS = """exec >/dev/console
put() { mount -r -t iso9660 /dev/vda /cd 2>/dev/null; }
mkdir /cd; echo waiting
while :; do
    until put; do sleep 0.1; done
    sh /cd/autorun.sh; umount /cd
    while put; do umount /cd; sleep 0.1; done
    echo empty
done
"""


@pytest.mark.slow
def test_debians_arm64_kernel_runs_discs_from_a_live_snapshot(server):
    kernel, initrd = (Path(line).read_bytes() for line in run(sys.executable, ROOT / "bench/arm_guest.py").splitlines())
    Path("jobs").mkdir()
    Path("jobs/discs").write_text(WAIT_FOR_DISCS)
    initrd += run("bsdtar", "--format=newc", "-cf", "-", "jobs").encode()
    append = "quiet jobs=discs drivers=virtio_pci,virtio_blk,isofs"
    vm = server.register(kernel, initrd=server.upload("initrd", initrd), append=append, memory_mib=256)
    booted = server.start(vm)
    booted("console/wait", text="waiting", timeout=PATIENCE)
    booted("save", live_snapshot_name="ready")
    assert server.refusal(f"GET {booted.path}/screen.png") == (409, "id")
    booted("stop")
    session, offset = server.start(vm, live_snapshot="ready"), 0
    for word in ("first", "second"):
        sample = server.upload("sample", f"#!/bin/busybox sh\necho {word} $1\n".encode())
        task = session("auto-record/binary", binary_name=sample, autorun_binary=sample, autorun_args=["'of two'"])
        task = server.finished(task["task"])
        assert task["recorder_status"] == "RECORD_COMPLETED", task
        assert server.replayed(task["record_id"]) == f"{word} of two\r\n"
        offset = session("console/wait", text="empty", offset=offset, timeout=PATIENCE)["offset"]
    scenario = server("POST scenarios", name="arm")["id"]
    assert session("commit", scenario_id=scenario)["scenario"]["record"]["architecture"] == "aarch64"
    assert server.finished(server(f"POST scenarios/{scenario}/replay")["task"])["status"] == "SUCCESS"
    (write,) = server.all(f"scenarios/{scenario}/syscalls?name=write")
    view = server(f"POST scenarios/{scenario}/views", step=write["step"])["id"]
    moment = server(f"POST views/{view}/moment")
    registers = {register["name"]: int(register["value"], 16) for register in moment["registers"]}
    assert moment["disassembly"][0]["instruction"].startswith("svc")
    written = server(f"POST views/{view}/read", address=registers["x1"], size=registers["x2"])["bytes"]
    assert bytes.fromhex(written) == b"second of two\n"
