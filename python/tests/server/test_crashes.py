"""Whatever is killed, and whenever: what was acknowledged stays, and nothing half done does."""

import contextlib
import http.client
import itertools
import os
import resource
import signal
import tarfile

import pytest

from support import run, wait_until

from .harness import HERE, Server, basic

SAMPLE = b"a sample" * 1000


def work(server, kernel, done):
    """Adds to `done` each thing whose request has been answered."""
    done.add(f"files/{server.upload('sample', SAMPLE)}")
    session = server.start(server.register(kernel))
    session("console/wait", text=">")
    done.add(f"live-snapshots/{session('save', live_snapshot_name='ready')['live_snapshot']['id']}")
    scenario = server("POST scenarios", name="case")["id"]
    done.add(f"records/{session.record('kept')['record_id']}")
    session("commit", scenario_id=scenario)
    done.add(f"scenarios/{scenario}/record")
    server(f"DELETE files/{server.upload('unwanted', b'gone')}")
    session("stop")


def assert_recovered(server):
    server.assert_tidy()
    for task in server.all("tasks"):
        interrupted = ("FAILURE", "FAILED", "the server stopped", None)
        ending = task["status"], task["recorder_status"], task["fail_reason"], task["record_id"]
        assert task["finished"] and (ending == interrupted or server.replayed(task["record_id"]) == "kept]")
    assert len(server.all("records")) == sum(task["status"] == "SUCCESS" for task in server.all("tasks"))
    assert server.all("sessions?active=true") == []
    for file in server.all("files"):
        assert len(server(f"GET files/{file['id']}/content")) == file["bytes"]


def test_the_server_is_killed_before_each_of_its_lasting_writes(kernel):
    run("gcc", "-shared", "-fPIC", "-o", "crash.so", HERE / "crash.c")
    for point in itertools.count(1):
        data, done = f"data-{point}", set()
        with Server(data, env={"LD_PRELOAD": os.path.abspath("crash.so"), "CRASH_AT": str(point)}) as doomed:
            with contextlib.suppress(OSError, http.client.HTTPException):
                work(doomed, kernel, done)
                break
            assert doomed.process.wait() == -signal.SIGKILL
        with Server(data) as server:
            assert_recovered(server)
            for thing in done:
                server(f"GET {thing}")
            for saved in server.all("live-snapshots"):
                server.start(saved, live_snapshot="ready").type("?", "?0")
    assert point > 30 and len(done) == 4


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_the_server_is_killed_in_the_middle_of_everything(kernel, how):
    with Server("data", "--max-machines=3") as doomed, contextlib.closing(doomed.connect()) as upload:
        vm, scenario = doomed.register(kernel), doomed("POST scenarios", name="case")["id"]
        recording, ready, by_hand, queued = (doomed.start(vm) for _ in range(4))
        recording.record("kept")
        recording("commit", scenario_id=scenario)
        uncommitted = ready.record("kept")["record_name"]
        doomed(f"POST scenarios/{scenario}/views")
        task, _, _ = recording.arm(), ready.arm(), queued("auto-record/asm-stub")
        recording.type("[")
        recording.await_recorder(task, "RECORDING")
        upload.request("POST", "/api/files?name=half", bytes(2**21), doomed.headers | {"Content-Length": str(2**22)})
        wait_until(lambda: [file for file in doomed.data.glob("work/*/content") if file.stat().st_size])
        by_hand("record/start")
        assert len(doomed.machines()) == 4
        doomed.process.send_signal(how)
        assert doomed.process.wait() == (0 if how == signal.SIGTERM else -how)
        wait_until(lambda: not doomed.machines())
    with Server("data") as server:
        saved = server.all(f"records?session_id={by_hand.id}")
        assert len(saved) == (how == signal.SIGTERM)
        for record in saved:
            server.replayed(record["id"])
            server(f"DELETE records/{record['id']}")
        assert_recovered(server)
        assert [task["status"] for task in server.all("tasks")] == ["SUCCESS"] * 2 + ["FAILURE"] * 3
        assert [file["name"] for file in server.all("files")] == ["kernel"]
        later = server("POST scenarios", name="later")["id"]
        server(f"POST {ready.path}/commit", scenario_id=later, record=uncommitted)


@pytest.mark.parametrize("keys", ["", "[", "[]", "by hand"])
def test_a_machine_is_killed(server, vm, session, keys):
    kept, (machine,) = session.record("kept"), server.machines()
    task = session("record/start") if keys == "by hand" else session.arm()
    session.type(keys or "nothing")
    os.kill(machine, signal.SIGKILL)
    wait_until(lambda: session.get()["status"] == "FAILED")
    assert session.get()["fail_reason"] == "the machine was killed by signal 9"
    records = [kept["record_id"]]
    if keys != "by hand":
        task = server.finished(task)
        # The kill races with the saving of this one.
        if keys == "[]" and task["status"] == "SUCCESS":
            records.append(task["record_id"])
        else:
            assert (task["status"], task["fail_reason"]) == ("FAILURE", session.get()["fail_reason"])
    assert [record["id"] for record in server.all("records")] == records
    assert [server.replayed(record) for record in records] == ["kept]", "]"][: len(records)]
    server.assert_tidy()


def test_an_upload_that_breaks_off_or_finds_no_room_leaves_nothing(server):
    with contextlib.closing(server.connect()) as upload:
        upload.request("POST", "/api/files?name=half", b"half", server.headers | {"Content-Length": "8"})
        wait_until(lambda: [*server.data.glob("work/*/content")])
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (2**21, 2**21))
    assert server.refusal("POST files?name=large", bytes(2**22)) == (507, None)
    server.upload("small", b"fits")
    server.assert_tidy()
    assert len(server.all("files")) == 1


def test_a_data_folder_of_the_first_version_still_works():
    """The archive is never made again: it is what keeps users' data readable. Its server was killed in a task."""
    with tarfile.open(HERE / "golden-1.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall()
    with Server("golden", credentials=None) as server:
        server.headers = basic("retake:aa74632054d25c338971c5d2ca217b79")
        assert_recovered(server)
        assert [task["status"] for task in server.all("tasks")] == ["SUCCESS", "SUCCESS", "FAILURE"]
        (vm,), (scenario,) = server.all("vms"), server.all("scenarios")
        assert (vm["name"], vm["memory_mib"], vm["append"]) == ("écho", 16, "golden")
        assert (scenario["name"], scenario["description"], scenario["resources"]) == ("case 1.0", "<first>", [])
        assert [server(f"GET files/{file}/content") for file in scenario["input_files"]] == [SAMPLE]
        assert server("GET sessions/1/console")["text"].startswith(">++before[kept]")
        assert server.finished(server("POST scenarios/1/replay")["task"])["status"] == "SUCCESS"
        session = server.start(vm, live_snapshot="ready")
        session.type("?", "?2")
        assert session.id == 3 and session.record("new")["record_id"] == 3
