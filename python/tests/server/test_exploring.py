import contextlib
import fcntl
import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from support import cli, wait_until

from .harness import COUNT, Server

BYTE = {"address": COUNT, "size": 1}


def open_view(server, scenario, **options):
    view = server(f"POST {scenario}/views", **options)
    return f"views/{view['id']}", view["position"]


def import_record(server, content, name="imported"):
    scenario, file = f"scenarios/{server('POST scenarios', name=name)['id']}", server.upload("a.rr", content)
    server(f"POST {scenario}/record", file_id=file)
    server(f"DELETE files/{file}")
    return scenario


def rows(text):
    return [json.loads(line) for line in text.splitlines()]


def test_a_view_finds_the_last_writer(server, scenario):
    view, start = open_view(server, scenario)
    end = server(f"POST {view}/moment", step=start["last"], memory=BYTE, instructions=2)
    assert (end["memory"]["bytes"], bytes.fromhex(end["console"]["bytes"])) == ("02", b"a+b+?2]")
    writer = server(f"POST {view}/find-access", **BYTE, reads=False, backwards=True, physical=None)["position"]["step"]
    before = server(f"POST {view}/moment", memory=BYTE, console_bytes=0)
    assert before["disassembly"][0]["instruction"].startswith("inc") and before["console"] is None
    assert [server(f"POST {view}/read?step={step}", **BYTE)["bytes"] for step in (writer, writer + 1)] == ["01", "02"]
    for where in ({}, {"step": writer + 1}):
        after = server(f"POST {view}/moment", previous_registers=True, **where)
        assert (after["position"]["step"], after["previous_registers"]) == (writer + 1, before["registers"])
    assert server(f"GET {view}/screen.png?step={writer}").startswith(b"\x89PNG")
    for command, body, expected in [
        ("seek", {"step": start["last"] + 1}, (400, "step")),
        ("read", {"address": "x", "size": 1}, (400, "address")),
        ("read", {"address": 0, "size": 2**30}, (400, "size")),
        ("position", {"filename": "x"}, (400, "filename")),
        ("save-state", {"file": "x"}, (404, "command")),
    ]:
        assert server.refusal(f"POST {view}/{command}", body) == expected
    assert server(f"POST {view}/position")["step"] == writer
    server(f"DELETE {scenario}")
    assert server.refusal(f"POST {view}/position") == (404, "id")
    server.assert_tidy()


def test_views_keep_their_positions_through_sleep_and_death(server, scenario):
    with Server("other", "--max-views=1") as other:
        scenario = import_record(other, server(f"GET {scenario}/record"))
        views = [open_view(other, scenario) for _ in range(3)]

        def walk(number):
            view, start = views[number]
            for turn in range(1, 4):
                assert other(f"POST {view}/step", count=number + 1)["step"] == start["first"] + turn * (number + 1)

        with ThreadPoolExecutor(3) as pool:
            list(pool.map(walk, range(3)))
        wait_until(lambda: len(other.machines()) == 1)
        os.kill(*other.machines(), signal.SIGKILL)
        wait_until(lambda: not other.machines())
        for number, (view, start) in enumerate(views):
            assert other(f"POST {view}/position")["step"] == start["first"] + 3 * (number + 1)
            other(f"DELETE {view}")
        other.assert_tidy()


def test_long_work_is_cancelled_and_an_import_gets_its_index(server, session):
    task = session.arm(timeout_record=0.5)
    session.type("[~")
    scenario = server("POST scenarios", name="spinning")["id"]
    session("commit", scenario_id=scenario, record=server.finished(task)["record_name"])
    session("stop")
    # The interpreter takes many times as long over it.
    with Server("slow", env={"RETAKE_ENGINE": "interpreter"}) as slow, ThreadPoolExecutor(1) as pool:
        scenario = import_record(slow, server(f"GET scenarios/{scenario}/record"))
        task = slow(f"POST {scenario}/replay")["task"]
        assert slow(f"POST {scenario}/replay")["task"]["id"] == task["id"]
        wait_until(slow.machines)
        slow(f"POST tasks/{task['id']}/cancel")
        assert slow(f"GET tasks/{task['id']}")["status"] == "ABORTED" and slow(f"GET {scenario}")["resources"] == []
        view, start = open_view(slow, scenario)
        seek = pool.submit(slow.refusal, f"POST {view}/seek", {"step": start["last"]})
        wait_until(lambda: slow(f"POST {view}/cancel") and seek.done())
        assert seek.result() == (409, None) and slow(f"POST {view}/position")["step"] < start["last"]
        slow(f"DELETE {view}")
        with contextlib.closing(slow.connect()) as connection:
            connection.request("GET", f"/api/{scenario}/questions/trace", headers=slow.headers)
            with connection.getresponse() as response:
                assert json.loads(response.readline())["step"] == start["first"]
        slow.assert_tidy()
        (folder,) = slow.data.glob("records/*")
        with open(folder / "recording.rr.index", "w") as held_by_a_view:
            fcntl.flock(held_by_a_view, fcntl.LOCK_EX)
            assert slow.finished(slow(f"POST {scenario}/replay", resources=["index"])["task"])["status"] == "SUCCESS"
        assert (folder / "recording.rr.index").stat().st_size > 0


def test_questions_are_those_of_the_command(server, scenario):
    Path("a.rr").write_bytes(server(f"GET {scenario}/record"))
    for query, words in [
        ("events", ["events"]),
        ("trace?count=5", ["trace", "--count=5"]),
        (f"accesses?address={COUNT:#x}&writes=true&reads=false", ["accesses", f"--address={COUNT}", "--writes"]),
    ]:
        assert rows(server(f"GET {scenario}/questions/{query}")) == rows(cli(*words, "a.rr", "--json")) != []
    assert len(rows(server(f"GET {scenario}/questions/accesses?address={COUNT}&count=1"))) == 1
    for query, expected in [
        ("cut", (404, "question")),
        ("pcap?output=x", (400, "output")),
        ("trace?pid=1", (400, "pid")),
        ("trace?from=0", (400, "from")),
        ("accesses", (400, "address")),
        ("accesses?address=--help", (400, "address")),
        ("accesses?address=1&length=x", (400, "length")),
        ("syscalls?bytes=99999999", (400, "bytes")),
    ]:
        assert server.refusal(f"GET {scenario}/questions/{query}") == expected, query


def test_tables_hold_the_rows_of_the_commands(server, recording):
    scenario = import_record(server, recording.read_bytes())
    assert server.request(f"GET {scenario}/syscalls").body["error"]["code"] == "not_ready"
    assert server.refusal(f"POST {scenario}/replay", {"actions": ["pcap", "x"]}) == (400, "actions[1]")
    task = server.finished(server(f"POST {scenario}/replay", actions=["pcap", "screenshot"])["task"])
    assert (task["status"], task["progress"], task["recorder_status"]) == ("SUCCESS", 1, None)
    assert server(f"POST {scenario}/replay", actions=["screenshot", "pcap"])["task"] == task
    assert server(f"GET {scenario}")["resources"] == [resource["name"] for resource in server("GET resources")]
    assert server(f"GET {scenario}/outputs/screenshot").startswith(b"\x89PNG")
    tables = {}
    for table, key in [("processes", "process"), ("syscalls", "step"), ("console", "step")]:
        tables[table] = sorted(rows(cli(table, recording, "--json")), key=lambda row, key=key: row[key])
        assert server.all(f"{scenario}/{table}") == tables[table][:1000] != []
    calls = tables["syscalls"]
    assert list(server.all(f"{scenario}/syscalls")[0]) == list(calls[0]), "members keep their order"
    middle = calls[len(calls) // 2]
    for query, is_wanted in [
        (f"to={middle['step']}", lambda call: call["step"] < middle["step"]),
        (f"from={middle['step']}&process=1", lambda call: call["step"] >= middle["step"] and call["process"] == 1),
        ("name=execve,+wait4", lambda call: call["name"] in ("execve", "wait4")),
        ("failed=true&search=%2FMissing", lambda call: call["error"] and "/missing" in str(call["args"])),
    ]:
        wanted, page = list(filter(is_wanted, calls)), server(f"GET {scenario}/syscalls?{query}&order=desc&limit=3")
        assert (page["total"], page["items"]) == (len(wanted), wanted[::-1][:3]), query
    activity = server(f"GET {scenario}/activity?buckets=7")
    counted = {(lane["process"], bucket): counts for lane in activity["lanes"] for bucket, *counts in lane["counts"]}
    for call in calls:
        counts = counted[call["process"], (call["step"] - activity["from"]) // activity["steps_per_bucket"]]
        counts[:] = counts[0] - 1, counts[1] - bool(call["error"])
    assert all(counts == [0, 0] for counts in counted.values()) and max(bucket for _, bucket in counted) < 7
