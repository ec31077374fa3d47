"""The Project Manager's guests. One boots, through the example that prepares it, and the others resume."""

import sys
from pathlib import Path

import pytest

import retake
from retake import project_manager
from retake.project_manager import answers
from support import PATIENCE, PROMPT, ROOT, assert_shape, example, run

SAMPLE = r"""
#include <unistd.h>
#include <string.h>
#include "retake.h"

int main(int argc, char **argv) {
    int marks = argc == 1;
    write(1, "before\n", 7);
    if (marks) retake_start();
    write(1, argv[argc - 1], strlen(argv[argc - 1]));
    if (marks) retake_stop(), retake_save();
}
"""


@pytest.fixture(scope="module")
def snapshot(server):
    boot = run(sys.executable, ROOT / "bench/guest.py").splitlines()
    kernel, initrd = (boot[boot.index(option) + 1] for option in ("-kernel", "-initrd"))
    guest = ["--kernel", kernel, "--initrd", initrd, "--append", "quiet shell=1 drivers=ata_piix,sr_mod,isofs"]
    return int(example("prepare-vm.py", "--url", server.url, *guest, "Debian"))


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    binary = tmp_path_factory.mktemp("sample") / "it's a sample"
    run("gcc", "-static", "-I", ROOT / "include", "-o", binary, "-x", "c", "-", input=SAMPLE)
    return binary


@pytest.fixture
def session(pm, snapshot):
    started = assert_shape(pm.start_qemu_snapshot_session(snapshot, live_snapshot="ready"), answers.SessionStarted)
    yield assert_shape(started["session"], answers.Session)["id"]
    pm.delete_session(started["session"]["id"])


def written(replay):
    return [call.args[1] for call in replay.syscalls(name="write")]


def test_the_example_records_a_binary(server, pm, snapshot, sample):
    options = ["--url", server.url, "--snapshot", snapshot, "--scenario", "sample", "--download", "sample.rr"]
    assert "write(1, 'a b', 3) = 3" in example("automatic-binary-record.py", *options, sample, "'a b'")
    with retake.open("sample.rr") as replay:
        assert written(replay) == ["before\n", "a b"]
    assert pm.list_sessions(active=True) == []


def test_stubs_mark_a_record(pm, snapshot, session, sample):
    scenario, file = pm.create_scenario("stubs", snapshot)["id"], pm.upload_file(sample, name="stubs")["id"]
    task = pm.auto_record_asm_stub(qemu_session_id=session, scenario_id=scenario, autorun_binary=file)["task"]
    task = pm.wait_for_task(task["id"])
    assert (task["status"], task["recorder_status"]) == ("SUCCESS", "RECORD_COMPLETED")
    assert_shape(pm.commit_record(session, scenario, record=task["record_name"]), answers.RecordCommitted)
    with pm.connect("stubs") as replay:
        assert [Path(text).name for text in written(replay)] == ["stubs"]


def test_a_sample_that_switches_the_guest_off_keeps_its_record(pm, session):
    # Neither script would run as it is saved.
    Path("outer.sh").write_bytes("\ufeff./inner.sh\r\n".encode())
    Path("inner.sh").write_bytes(b"#!/bin/busybox sh\r\n/bin/busybox poweroff -f\r\n")
    outer, inner = (pm.upload_file(name)["id"] for name in ("outer.sh", "inner.sh"))
    started = pm.auto_record_binary(qemu_session_id=session, binary_name=inner, autorun_binary=outer)
    task = pm.wait_for_task(started["task"]["id"])
    assert (task["status"], task["recorder_status"]) == ("SUCCESS", "RECORD_COMPLETED"), task["fail_reason"]
    scenario = pm.create_scenario("Éteint", pm.get_session(session)["snapshot_id"])["id"]
    pm.commit_record(session, scenario, record=task["record_name"])
    assert [found["id"] for found in pm.list_scenarios(search="éTEINT")] == [scenario]
    with pm.connect("Éteint") as replay:
        assert [call.name for call in replay.syscalls()][-1] == "reboot"


def test_a_task_is_cancelled_and_deleted(pm, session):
    task = pm.auto_record_binary(qemu_session_id=session, binary_name="never", timeout_start=0)["task"]["id"]
    with pytest.raises(TimeoutError, match="has not finished"):
        pm.wait_for_task(task, timeout=0.05)
    assert [each["id"] for each in pm.list_tasks(session_id=session, finished=False)] == [task]
    pm.cancel_task(task)
    assert pm.get_task(task)["status"] == "ABORTED"
    pm.delete_task(task)
    assert pm.list_tasks(session_id=session) == []


def test_a_session_by_hand(pm, snapshot, session, sample):
    pm.start_record(session)
    pm.type_on_console(session, "\x03")
    offset = pm.wait_for_console(session, PROMPT, timeout=PATIENCE)
    pm.press_keys(session, "ctrl", "c")
    pm.insert_cd(session, [pm.upload_file(sample)["id"]])
    pm.type_on_console(session, "until mount -r /dev/sr0 /mnt; do sleep 0.1; done; ls /mnt\n")
    offset = pm.wait_for_console(session, sample.name, timeout=PATIENCE, offset=offset)
    with pytest.raises(project_manager.WaitTimeout):
        pm.wait_for_console(session, sample.name, timeout=0.05, offset=offset)
    assert sample.name in pm.get_console(session) and sample.name not in pm.get_console(session, offset)
    assert pm.get_screenshot(session).startswith(b"\x89PNG")
    record = assert_shape(pm.stop_record(session)["record"], answers.Record)
    assert pm.list_records(session_id=session, committed=False) == [pm.get_record(record["id"])] == [record]
    pm.delete_record(record["id"])
    assert pm.list_records(session_id=session) == []

    saved = assert_shape(pm.save_live_snapshot_qemu_session(session, "later")["live_snapshot"], answers.LiveSnapshot)
    with pytest.raises(project_manager.Duplicate):
        pm.save_live_snapshot_qemu_session(session, live_snapshot_name="later")
    assert pm.list_live_snapshots(snapshot_id=snapshot)[-1] == pm.get_live_snapshot(saved["id"]) == saved
    pm.reset_session(session)
    pm.load_live_snapshot_qemu_session(session, live_snapshot_name="later")
    pm.type_on_console(session, "echo sum $((40 + 2))\n")
    pm.wait_for_console(session, "sum 42", timeout=PATIENCE)
    pm.stop_session(session)
    pm.delete_live_snapshot(saved["id"])
    assert pm.get_session(session)["status"] == "STOPPED"
    assert [each["name"] for each in pm.list_live_snapshots(snapshot_id=snapshot)] == ["ready"]


def test_a_vm_is_listed_and_deleted(pm, snapshot):
    kernel = pm.get_vm(assert_shape(pm.get_snapshot(snapshot), answers.Snapshot)["vm_id"])["kernel"]
    vm = assert_shape(pm.register_vm("other", kernel=kernel, memory_mib=64, processors=2), answers.Vm)
    assert pm.list_vms(name="other") == [vm] and (vm["memory_mib"], vm["processors"]) == (64, 2)
    assert [(each["id"], each["type"]) for each in pm.list_snapshots(vm_id=vm["id"])] == [(vm["snapshot_id"], "QEMU")]
    with pytest.raises(project_manager.Conflict):
        pm.delete_file(kernel)
    pm.delete_vm(vm["id"])
    assert pm.list_vms(name="other") == []
