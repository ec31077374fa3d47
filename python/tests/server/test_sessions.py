import os
import signal
import struct
from concurrent.futures import ThreadPoolExecutor

from support import wait_until

from .harness import Server, WebSocket

CTRL_D = "\x04"


def ending(task):
    return task["status"], task["recorder_status"], task["record_name"] is not None


def test_from_an_upload_to_a_download_and_back_to_nothing(server, vm, session):
    scenario = server("POST scenarios", name="one", snapshot_id=vm["snapshot_id"])["id"]
    task = session.record("inside", scenario_id=scenario)
    assert (
        ending(task) == ("SUCCESS", "RECORD_COMPLETED", True) and task["display_recorder_status"] == "Record completed"
    )
    assert server(f"GET scenarios/{scenario}")["record"] is None
    spare = session.record("spare")
    for _ in "twice":
        record = session("commit", scenario_id=scenario, record=task["record_name"])["scenario"]["record"]
    assert server.replayed(record["id"]) == "inside]" and server.replayed(spare["record_id"]) == "spare]"
    assert server.refusal(f"POST {session.path}/commit", {"scenario_id": scenario}) == (409, "scenario_id")
    assert server.refusal(f"POST {session.path}/auto-record/asm-stub", {"scenario_id": scenario}) == (
        409,
        "scenario_id",
    )
    assert server.refusal(f"DELETE records/{record['id']}") == (409, "id")
    session("save", live_snapshot_name="kept")
    server(f"DELETE {session.path}")
    assert [left["id"] for left in server.all("records")] == [record["id"]] and server.all("tasks") == []
    assert server.refusal(f"DELETE vms/{vm['id']}") == (409, "id")
    for thing in (f"scenarios/{scenario}", f"vms/{vm['id']}", f"files/{vm['kernel']}"):
        server(f"DELETE {thing}")
    server.assert_tidy()
    assert not [*server.data.glob("*/*")]


def test_each_end_of_an_auto_record_leaves_the_session_fit_for_the_next(server, vm, session):
    task = session.arm()
    for busy in ("auto-record/asm-stub", "record/start"):
        assert server.refusal(f"POST {session.path}/{busy}") == (409, "id")
    assert server.refusal(f"DELETE tasks/{task['id']}") == (409, "id") and session.get()["task_id"] == task["id"]
    session.type("[")
    session.await_recorder(task, "RECORDING")
    server(f"POST tasks/{task['id']}/cancel")
    assert ending(server(f"GET tasks/{task['id']}")) == ("ABORTED", "ABORTED", False)
    late = server.finished(session("auto-record/binary", binary_name="never", timeout_start=0.05)["task"])
    assert ending(late) == ("FAILURE", "TIMEOUT", False) and "never did not start" in late["fail_reason"]
    for keys, options, expected in [
        ("[!", {}, ("ABORTED", "ABORTED", False)),
        ("]", {}, ("FAILURE", "FAILED", False)),
        ("[", {"timeout_record": 0.05}, ("SUCCESS", "RECORD_TIMEOUT", True)),
        ("[]", {"autorun_binary": vm["kernel"]}, ("SUCCESS", "RECORD_COMPLETED", True)),
        ("[" + CTRL_D, {}, ("FAILURE", "FAILED", False)),
    ]:
        task = session.arm(**options)
        session.type(keys)
        assert ending(server.finished(task)) == expected, keys
    wait_until(lambda: session.get()["status"] == "STOPPED")
    server.assert_tidy()


def test_a_stop_aborts_an_auto_record_and_saves_one_by_hand(server, vm, session):
    task = session.arm()
    session.type("[")
    session("stop")
    assert ending(server(f"GET tasks/{task['id']}")) == ("ABORTED", "ABORTED", False)
    for end in ("record/stop", "stop", "console"):
        session = server.start(vm)
        session.type("before")
        session("record/start")
        assert session.get()["recording"]
        assert server.refusal(f"POST {session.path}/save", {"live_snapshot_name": "a"}) == (409, "id")
        session.type("by hand")
        session(end, **{"text": CTRL_D} if end == "console" else {})
        wait_until(lambda session=session: not session.get()["recording"])
        (record,) = server.all(f"records?session_id={session.id}&committed=false")
        assert server.replayed(record["id"]).rstrip(CTRL_D) == "by hand"


def test_discs_are_given_back(server, vm, session):
    for _ in range(5):
        session.record("", autorun_files=[vm["kernel"]])
    session("cd", files=[vm["kernel"]])
    session("cd", files=[])
    (machine,) = server.machines()
    assert not [fd for fd in os.scandir(f"/proc/{machine}/fd") if ".retake-" in os.readlink(fd)]


def test_sessions_share_a_live_snapshot_and_wait_for_their_turn(kernel):
    with Server("data", "--max-machines=2") as server:
        vm = server.register(kernel, disk=server.upload("disk", bytes(2**20)))
        first = server.start(vm)
        first.type("+")
        first("save", live_snapshot_name="ready")
        first.type("+")
        first("save", live_snapshot_name="ready", replace=True)
        second, third, fourth, fifth = (server.start(vm, live_snapshot="ready") for _ in range(4))
        second.type("+?", "?3")
        second("load", live_snapshot_name="ready")
        second.type("?", "?2")
        assert [server("GET server")[key] for key in ("machines_running", "machines_queued")] == [2, 3]
        waiting, cancelled = (queued("auto-record/asm-stub")["task"] for queued in (third, fourth))
        server(f"POST tasks/{cancelled['id']}/cancel")
        fifth("stop")
        assert [session.get()["status"] for session in (third, fourth, fifth)] == ["QUEUED", "QUEUED", "STOPPED"]
        assert server(f"GET tasks/{waiting['id']}")["status"] == "PENDING" and len(server.machines()) == 2
        first("stop")
        third.await_recorder(waiting, "READY")
        third.type("[?]", "]")
        assert server.replayed(server.finished(waiting)["record_id"]) == "?2]"
        assert fourth.get()["status"] == "QUEUED" and len(os.listdir("data/live-snapshots")) == 1


def test_clients_at_once_each_get_their_own_records(server, vm):
    def client(number):
        session = server.start(vm)
        for turn in range(3):
            name = f"{number}.{turn}"
            scenario = server("POST scenarios", name=name)["id"]
            session("commit", scenario_id=scenario, record=session.record(name)["record_name"])
        session("stop")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(client, range(4)))
    scenarios = server.all("scenarios")
    assert len(scenarios) == 12
    assert all(server.replayed(scenario["record"]["id"]) == scenario["name"] + "]" for scenario in scenarios)
    server.assert_tidy()


def test_a_machine_that_cannot_start_says_why(server):
    session = server.start(server.register(b"no kernel"))
    refusal = server.request(f"POST {session.path}/console/wait", {"text": ">"})
    reason = session.get()["fail_reason"]
    assert refusal.status == 409 and "kernel" in reason and reason in refusal.body["error"]["message"]
    assert str(server.data) not in reason


def test_a_machine_that_hangs_holds_up_no_other(server, vm, session):
    (machine,) = server.machines()
    os.kill(machine, signal.SIGSTOP)
    task = session("auto-record/asm-stub")["task"]
    assert server.start(vm).record("other")["status"] == "SUCCESS"
    os.kill(machine, signal.SIGKILL)
    assert "signal 9" in server.finished(task)["fail_reason"]


def test_the_console_keeps_its_last_mebibyte_and_outlasts_the_session(server, session):
    with WebSocket(server, f"{session.path}/console/socket") as client:
        client.send(b"\xffa")
        assert client.read(3) == b">\xffa"
        assert server(f"GET {session.path}/console?offset=1") == {
            "offset": 1,
            "length": 3,
            "text": "�a",
            "bytes": "ff61",
        }
        session.type("*end", "end")
        session("console", text=CTRL_D)
        while client.frame()[0] != WebSocket.CLOSE:
            pass
    session("stop")
    kept = server(f"GET {session.path}/console")
    assert (kept["length"], kept["offset"]) == (1_200_008, 1_200_008 - 2**20)
    assert session("console/wait", text=".end")["offset"] == 1_200_007
    assert server.refusal(f"POST {session.path}/console/wait", {"text": ">"}) == (409, "id")


def test_the_screen_is_bridged(server, session):
    picture = server(f"GET {session.path}/screen.png")
    with WebSocket(server, f"{session.path}/screen/socket") as client:
        client.send(client.read(12))
        assert client.read(2) == b"\1\1", "one kind of security: none"
        client.send(b"\1")
        assert client.read(4) == bytes(4)
        client.send(b"\1")
        assert struct.unpack("!HH", client.read(4)) == struct.unpack("!II", picture[16:24]) == (720, 400)
    session("keys", keys=["ctrl", "alt", "delete"])
    session("reset")
    session("console/wait", text=">>")
