#!/usr/bin/env python3
"""Loads the Project Manager: auto-records from many clients, a large upload, and long lists."""

import argparse
import base64
import http.client
import json
import os
import re
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Any

import guest
from product import RETAKE

CREDENTIALS = "bench:mark"
MIB = 1 << 20
SAMPLE = b'#!/bin/busybox sh\necho "sample $1"\n'
WAIT_FOR_DISC = (
    "mkdir /cd; echo wait''ing; "
    "until mount -r -t iso9660 /dev/sr0 /cd 2>/dev/null; do sleep 0.3; done; . /cd/autorun.sh\n"
)


class Manager:
    """Speaks plain HTTP, so that the times are the server's."""

    def __init__(self, server: "subprocess.Popen[str]") -> None:
        assert server.stdout
        self.pid, self.port = server.pid, int(server.stdout.readline().rpartition(":")[2].strip("/\n"))

    def send(self, line: str, body: bytes | Iterator[bytes] | None = None) -> bytes:
        method, path = line.split(" ")
        account = base64.b64encode(CREDENTIALS.encode()).decode()
        with closing(http.client.HTTPConnection("127.0.0.1", self.port)) as connection:
            headers = {"Authorization": f"Basic {account}", "Content-Type": "application/json"}
            connection.request(method, f"/api/{path}", body, headers)
            response = connection.getresponse()
            if response.status != 200:
                raise RuntimeError(f"{line}: {response.read().decode()}")
            return response.read()

    def __call__(self, line: str, /, **members: object) -> Any:
        return json.loads(self.send(line, json.dumps(members).encode() if members else None))

    def upload(self, name: str, content: bytes | Iterator[bytes]) -> Any:
        return json.loads(self.send(f"POST files?name={name}", content))

    def memory(self, kind: str = "VmRSS") -> str:
        return f"{int(re.findall(kind + r':.([ 0-9]+)', Path(f'/proc/{self.pid}/status').read_text())[0]) / 1024:.1f}"


def report(what: str, figure: str) -> None:
    print(f"| {what} | {figure} |", flush=True)


def prepare(manager: Manager) -> int:
    """Gives a snapshot whose live snapshot `ready` waits for a disc."""
    options = guest.build(with_drivers=True)
    files = {
        name: manager.upload(name, Path(options[options.index(f"-{name}") + 1]).read_bytes())["id"]
        for name in ("kernel", "initrd")
    }
    vm = manager("POST vms", name="debian", append="quiet shell=1 drivers=ata_piix,sr_mod,isofs", **files)
    session = f"sessions/{manager('POST sessions', snapshot_id=vm['snapshot_id'])['session']['id']}"
    manager(f"POST {session}/console", text=WAIT_FOR_DISC)
    manager(f"POST {session}/console/wait", text="waiting", timeout=600)
    manager(f"POST {session}/save", live_snapshot_name="ready")
    manager(f"POST {session}/stop")
    return int(vm["snapshot_id"])


def record_all(manager: Manager, snapshot: int, names: list[str], memory: list[str]) -> list[float]:
    """One client's work. Gives the seconds from each load of the live snapshot to a saved record."""
    sample, seconds = manager.upload("sample", SAMPLE)["id"], []
    session = f"sessions/{manager('POST sessions', snapshot_id=snapshot, live_snapshot='ready')['session']['id']}"
    manager(f"POST {session}/console", text="")
    for name in names:
        began = time.monotonic()
        manager(f"POST {session}/load", live_snapshot_name="ready")
        wish = {"binary_name": sample, "autorun_binary": sample, "autorun_args": [name]}
        task = manager(f"POST {session}/auto-record/binary", **wish)["task"]
        while not task["finished"]:
            task = manager(f"GET tasks/{task['id']}?wait=60")
        seconds.append(time.monotonic() - began)
        if task["recorder_status"] != "RECORD_COMPLETED":
            raise RuntimeError(f"{name}: {task}")
        scenario = manager("POST scenarios", name=name, snapshot_id=snapshot)["id"]
        manager(f"POST {session}/commit", scenario_id=scenario, record=task["record_name"])
        memory.append(manager.memory())
    manager(f"POST {session}/stop")
    return seconds


def check_replay(manager: Manager, name: str) -> None:
    (scenario,) = manager(f"GET scenarios?name={name}")["items"]
    rows = manager.send(f"GET scenarios/{scenario['id']}/questions/console").splitlines()
    if (printed := "".join(json.loads(row)["text"] for row in rows)) != f"sample {name}\r\n":
        raise RuntimeError(f"{name} replays as {printed!r}")


def auto_records(manager: Manager, count: int, clients: int) -> None:
    snapshot = prepare(manager)
    alone = record_all(manager, snapshot, [f"alone-{number}" for number in range(5)], [])
    report("One auto-record, from a live snapshot to a saved record", f"{statistics.median(alone):.2f} s")
    names, began = [f"case-{number}" for number in range(count)], time.monotonic()
    memory: list[str] = []
    with ThreadPoolExecutor(clients) as pool:
        list(pool.map(lambda first: record_all(manager, snapshot, names[first::clients], memory), range(clients)))
        report(f"{count} auto-records from {clients} clients", f"{time.monotonic() - began:.0f} s")
        quarters = ", ".join(memory[max(count * quarter // 4, 1) - 1] for quarter in range(1, 5))
        report("The server's memory after each quarter of them", f"{quarters} MiB")
        list(pool.map(lambda name: check_replay(manager, name), names))
    report("Those that replay with their own output", f"all {count}")


def upload(manager: Manager, mebibytes: int) -> None:
    Path(f"/proc/{manager.pid}/clear_refs").write_text("5")
    piece, before, began = os.urandom(MIB), manager.memory(), time.monotonic()
    file = manager.upload("large", (piece for _ in range(mebibytes)))
    if file["bytes"] != mebibytes * MIB:
        raise RuntimeError(f"the upload has {file['bytes']} bytes")
    report(f"An upload of {mebibytes} MiB", f"{time.monotonic() - began:.1f} s")
    report("The server's memory before it, and at its peak", f"{before}, {manager.memory('VmHWM')} MiB")
    manager(f"DELETE files/{file['id']}")


def lists(manager: Manager, count: int) -> None:
    for number in range(count):
        manager("POST scenarios", name=f"item-{number}")
        manager.upload(f"item-{number}", b"the same")
    for kind in ("scenarios", "files"):
        for query in ("limit=100", "limit=1000", "limit=100&order=desc&search=item"):
            seconds, names, after = [], set(), ""
            while after != "&after=None":
                began = time.monotonic()
                answer = manager.send(f"GET {kind}?{query}{after}")
                seconds.append(time.monotonic() - began)
                page = json.loads(answer)
                names |= {item["name"] for item in page["items"] if item["name"].startswith("item-")}
                after = f"&after={page['next']}"
            if len(names) != count:
                raise RuntimeError(f"the pages hold {len(names)} {kind}")
            times = f"{statistics.median(seconds) * 1000:.1f} ms, at worst {max(seconds) * 1000:.1f}"
            report(f"A page of {count} {kind}, with `{query}`", times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=200, help="each takes about 60 MB in $TMPDIR; 0 leaves them out")
    parser.add_argument("--clients", type=int, default=8)
    parser.add_argument("--upload-mib", type=int, default=4096)
    parser.add_argument("--items", type=int, default=10_000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        command, environment = [RETAKE, "serve", "--port=0", f"--data={folder}"], {"RETAKE_CREDENTIALS": CREDENTIALS}
        with subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.PIPE, text=True) as server:
            try:
                manager = Manager(server)
                print("| What | Figure |\n|---|---|")
                if options.records:
                    auto_records(manager, options.records, options.clients)
                upload(manager, options.upload_mib)
                lists(manager, options.items)
            finally:
                server.terminate()


if __name__ == "__main__":
    main()
