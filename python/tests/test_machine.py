import hashlib
import json
import os
import signal
from pathlib import Path

import pytest

import retake
from support import PROMPT, children, cli, shell


def test_waits_take_the_output_in_turn(machine):
    machine.type("echo one$((1))é; echo two$((2)); echo three$((3))\n")
    machine.wait_for("one1é")
    assert machine.wait_for("three3") == "\ntwo2\n"
    with pytest.raises(TimeoutError, match="'two2' did not come in 0.1 s.*three3"):
        machine.wait_for("two2", timeout=0.1)
    machine.type("echo sum=$((40 + 2)).\n")
    assert machine.wait_for_match(r"sum=(\d+)\.")[1] == "42"
    assert "one1é\ntwo2\n" in machine.console


def test_all_that_is_typed_arrives(machine):
    text = "".join(f"line {number}\n" for number in range(1000))
    machine.type("stty -echo; echo g''o; md5sum\n")
    machine.wait_for("go\n")
    machine.type(text.encode() + b"\x04")
    assert machine.wait_for("  -") == hashlib.md5(text.encode()).hexdigest()


def test_typing_at_a_guest_that_reads_nothing_times_out(machine):
    machine.pause()
    with pytest.raises(retake.Timeout, match="bytes unread"):
        machine.type(bytes(8 << 20), timeout=0.2)


def test_a_snapshot_brings_the_guest_back(machine):
    name = '../a "quoted" \\ é %2F name'
    machine.save_snapshot(name)
    shell(machine, "value=old")
    machine.save_snapshot(name)
    shell(machine, "value=new")
    machine.load_snapshot(name)
    assert shell(machine, "echo $value") == "old\n"
    assert machine.list_snapshots() == [name, "ready"]
    machine.delete_snapshot(name)
    with pytest.raises(retake.CommandError, match="there is no snapshot"):
        machine.load_snapshot(name)
    assert machine.is_running


def test_pausing_stops_the_steps_and_the_screen_is_a_png(machine):
    machine.pause()
    step = machine.step
    assert machine.screenshot().startswith(b"\x89PNG")
    assert (machine.is_running, machine.step) == (False, step)
    machine.resume()
    assert shell(machine, "echo on") == "on\n"
    assert machine.step > step


def test_a_cd_goes_in_and_out(machine):
    Path("note").write_text("text")
    for files in ["note"], []:
        machine.insert_cd(files)
        assert ["inserted" in drive for drive in machine.qmp("query-block")] == [bool(files)]
    assert machine.monitor("print 6 * 7") == "0x2a\n"
    with pytest.raises(retake.CommandError, match="^unknown command"):
        machine.monitor("tea")


def test_a_record_holds_its_block_alone(machine):
    file = Path('-a, "é".rr')
    shell(machine, "echo before")
    with pytest.raises(ZeroDivisionError), machine.record(file):
        machine.press("shift", "a")
        shell(machine, "echo within")
        raise ZeroDivisionError
    shell(machine, "echo after")
    with retake.open(file) as replay:
        replay.seek(replay.last)
        assert [word for word in ("before", "within", "after") if word in replay.console()] == ["within"]
        pressed = [event.details["code"] for event in replay.events() if event.kind == "key" and event.details["down"]]
        assert pressed == [0x2A, 0x1E]


@pytest.mark.parametrize("end", ["close", "power off"])
def test_the_machines_end_completes_its_record(machine, end):
    with machine.record("run.rr"):
        if end == "close":
            machine.close()
        else:
            machine.type("exit\n")
            machine.wait()
    assert json.loads(cli("info", "--json", "run.rr"))["complete"]
    assert not machine.is_running
    for call in machine.pause, lambda: machine.type("a"), lambda: machine.wait_for("never"):
        with pytest.raises(retake.Closed):
            call()


def test_auto_record_takes_one_program(machine):
    with machine.auto_record("date.rr", binary_name="date"):
        machine.type("/bin/uname; /bin/date; /bin/id\n")
    with retake.open("date.rr") as replay:
        assert replay.position.privilege == 3
        names = [call.name for call in replay.syscalls()]
    assert names[-1] == "exit_group" and "execve" not in names
    with pytest.raises(retake.RecordFailed) as failed, machine.auto_record("no.rr", timeout_start=0.1):
        pass
    assert failed.value.status == "TIMEOUT" and not Path("no.rr").exists()


def test_auto_record_keeps_a_program_that_switches_the_guest_off(machine):
    with machine.auto_record("off.rr", binary_name="poweroff"):
        machine.type("$(which poweroff) -f\n")
    with retake.open("off.rr") as replay:
        assert list(replay.syscalls())[-1].name == "reboot"


def test_a_lone_string_is_one_item():
    with pytest.raises(retake.ProgramFailed, match="--no-such-option"):
        retake.Machine(options="--no-such-option")


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [({"kernel": "-absent"}, 1, "-absent"), ({"arch": "vax"}, 2, "vax")],
)
def test_a_start_that_fails_says_why(options, status, cause):
    with pytest.raises(retake.ProgramFailed, match=cause) as failed:
        retake.Machine(**options)
    assert failed.value.exit_status == status


def test_a_snapshot_of_another_machine_is_refused(booted):
    with pytest.raises(retake.CommandError, match="other options"):
        retake.Machine(memory_mib=256, snapshots=booted, snapshot="ready")


def test_a_machine_that_dies_ends_the_wait(resume):
    before = children()
    with resume() as machine:
        os.kill(*(children() - before), signal.SIGKILL)
        for call in lambda: machine.wait_for(PROMPT), machine.pause, lambda: machine.type("a"), machine.wait:
            with pytest.raises(retake.ProgramFailed, match="killed by signal 9"):
                call()
