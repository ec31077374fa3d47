"""Bad input, hostile text and paging."""

import contextlib
import json
import os
import re
from pathlib import Path
from urllib.parse import quote, unquote

import pytest

from support import run

from .harness import HOSTILE, Server

JSON = {"Content-Type": "application/json"}


@pytest.fixture
def description(server):
    return server("GET openapi.json")


def operations(description):
    for path, item in description["paths"].items():
        for method in item.keys() - {"parameters"}:
            yield f"{method.upper()} {path}", item[method]


def test_the_description_is_whole(description):
    assert set(re.findall('"#/components/schemas/([^"]+)"', json.dumps(description))) <= set(
        description["components"]["schemas"]
    )
    names = [operation["operationId"] for _, operation in operations(description)]
    assert len(names) == len(set(names))
    for line, operation in operations(description):
        assert all(response["description"] for response in operation["responses"].values()), line


def test_every_id_is_checked(server, description):
    bodies = {
        "/console": {"text": "a"},
        "/wait": {"text": "a"},
        "/save": {"live_snapshot_name": "a"},
        "/load": {"live_snapshot_name": "a"},
        "/keys": {"keys": ["a"]},
        "/cd": {"files": []},
        "/commit": {"scenario_id": 1},
        "/binary": {"binary_name": "a"},
        "/record": {"file_id": 1},
    }
    for line, _ in operations(description):
        if "{id}" in line and not line.endswith("/socket"):
            body = bodies.get(line[line.rindex("/") :]) if line.startswith("POST") else None
            for id, status in [("x", 400), ("1.0", 400), ("%ff", 400), (2**63, 400), (-1, 404), (7, 404)]:
                asked = line.format(id=id, action="pcap", question="trace", command="position")
                assert server.refusal(asked, body) == (status, "id"), asked


def test_every_member_and_parameter_is_checked(server, description):
    checked = 0
    for line, operation in operations(description):
        line = line.format(id=1, action="pcap", question="trace", command="position")
        content = operation.get("requestBody", {}).get("content", {}).get("application/json", {})
        if name := content.get("schema", {}).get("$ref", "").split("/")[-1]:
            schema = description["components"]["schemas"][name]
            for member in [*schema["properties"], "surprise"]:
                status, field = server.refusal(line, {member: [[]]})
                assert (status, field.removesuffix("[0]")) == (400, member), line
                checked += 1
            for body in (b"{", b"[]", b'"\xff"', b"[" * 100_000):
                assert server.refusal(line, body, server.headers | JSON) == (400, "body")
            assert server.refusal(line, b"{}", server.headers | {"Content-Type": "text/plain"}) == (415, "Content-Type")
            assert server.refusal(line, b" " * (1 + 2**20), server.headers | JSON) == (413, "body")
            if "required" in schema:
                assert server.refusal(line) in [(400, member) for member in schema["required"]]
        parameters = [parameter for parameter in operation.get("parameters", []) if parameter["in"] == "query"]
        names = [parameter["name"] for parameter in parameters if "string" not in str(parameter["schema"].get("type"))]
        for name in [*names, "surprise"] if parameters else []:
            assert server.refusal(f"{line}?{name}=x") == (400, name), line
            checked += 1
    assert checked > 150


def test_values_out_of_range_are_refused(server, vm, session):
    kernel, twin, script = vm["kernel"], server.upload("KERNEL", b"other"), server.upload("Autorun.sh", b"")
    server("POST scenarios", name="taken")
    free, stubs = server("POST scenarios", name="free")["id"], f"POST {session.path}/auto-record/asm-stub"
    session("save", live_snapshot_name="taken")
    for line, body, expected in [
        *[("POST scenarios", {"name": name}, (400, "name")) for name in ("", " ", "a\r\nb", "\0", "é" * 127)],
        *[(f"POST files?name={name}", b"", (400, "name")) for name in ("..", "..%2Fx", "%2Fetc%2Fpasswd", "a%0Ab")],
        ("POST scenarios", {"name": "taken"}, (409, "name")),
        ("POST scenarios", {"name": "a", "snapshot_id": 9}, (404, "snapshot_id")),
        ("POST scenarios", {"name": "a", "description": "x" * 70_000}, (400, "description")),
        (f"PATCH scenarios/{free}", {"name": "taken"}, (409, "name")),
        (f"PATCH scenarios/{free}", {"name": "new", "input_files": [kernel, 9]}, (404, "input_files[1]")),
        (f"POST scenarios/{free}/record", {"file_id": kernel}, (400, "file_id")),
        (f"POST scenarios/{free}/views", None, (409, "id")),
        ("POST vms", {"name": "echo", "kernel": kernel}, (409, "name")),
        ("POST vms", {"name": "a"}, (400, "kernel")),
        ("POST vms", {"name": "a", "kernel": "/etc/passwd"}, (400, "kernel")),
        ("POST vms", {"name": "a", "kernel": kernel, "disk": 9}, (404, "disk")),
        ("POST vms", {"name": "a", "disk": kernel, "append": "quiet"}, (400, "append")),
        ("POST vms", {"name": "a", "kernel": kernel, "memory_mib": 0}, (400, "memory_mib")),
        ("POST vms", {"name": "a", "kernel": kernel, "processors": 17}, (400, "processors")),
        ("POST sessions", {"snapshot_id": vm["snapshot_id"], "live_snapshot": "none"}, (404, "live_snapshot")),
        (f"POST {session.path}/save", {"live_snapshot_name": "taken"}, (409, "live_snapshot_name")),
        (f"POST {session.path}/load", {"live_snapshot_name": "../taken"}, (404, "live_snapshot_name")),
        (f"POST {session.path}/keys", {"keys": ["any"]}, (400, "keys")),
        (f"POST {session.path}/console/wait", {"text": "never", "timeout": 0.01}, (408, "text")),
        (f"POST {session.path}/commit", {"scenario_id": free}, (404, "record")),
        (f"POST {session.path}/record/stop", None, (409, "id")),
        (f"POST {session.path}/auto-record/binary", {}, (400, "binary_name")),
        (f"POST {session.path}/auto-record/binary", {"binary_name": "bin/"}, (400, "binary_name")),
        (f"GET {session.path}/console/socket", None, (400, "Upgrade")),
        (stubs, {"timeout_start": -1}, (400, "timeout_start")),
        (stubs, {"autorun_args": ["a"]}, (400, "autorun_args")),
        (stubs, {"autorun_binary": "a", "autorun_args": ["\0"]}, (400, "autorun_args[0]")),
        (stubs, {"autorun_files": [kernel, twin]}, (400, "autorun_files[1]")),
        (stubs, {"autorun_binary": script}, (400, "autorun_binary")),
        (f"DELETE files/{kernel}", None, (409, "id")),
        (f"DELETE vms/{vm['id']}", None, (409, "id")),
        ("GET files?limit=1001", None, (400, "limit")),
        ("PUT files", None, (405, None)),
    ]:
        assert server.refusal(line, body) == expected, (line, body)
    assert [scenario["name"] for scenario in server.all("scenarios")] == ["taken", "free"]
    assert [len(server.all(kind)) for kind in ("vms", "sessions", "tasks", "records")] == [1, 1, 0, 0]


def test_an_upload_past_the_limit_is_refused_and_leaves_nothing():
    with Server("data", "--max-upload=1M") as server:
        server.upload("fits", bytes(2**20))
        assert server.refusal("POST files?name=a", bytes(20 * 2**20)) == (413, "body")
        assert server.refusal("POST files?name=a", iter([bytes(2**20), b"x"])) == (413, "body")
        with contextlib.closing(server.connect()) as connection:
            connection.request("POST", "/api/files?name=a", headers=server.headers | {"Content-Length": str(2**50)})
            assert connection.getresponse().status == 413
        assert len(server.all("files")) == 1
        server.assert_tidy()


def test_files_are_stored_once_for_each_content(server):
    content = os.urandom(3 * 2**20)
    first, again, renamed = (server.upload(name, iter([content[:5], content[5:]])) for name in ("a", "a", "b"))
    assert first == again != renamed and len(os.listdir(server.data / "files")) == 1
    server(f"DELETE files/{first}")
    assert server(f"GET files/{renamed}/content") == content
    server(f"DELETE files/{renamed}")
    assert not os.listdir(server.data / "files") and server.upload("a", content) > renamed


def test_hostile_text_stays_text(server, kernel):
    name, path = HOSTILE, f"../../{HOSTILE}/.."
    file, vm = server.upload(name, b"<script>"), server.register(kernel, path, append=f"--disk=/etc/passwd {name}")
    scenario, session = server("POST scenarios", name=path, description=f"{name}\n")["id"], server.start(vm)
    session("save", live_snapshot_name=path)
    session("load", live_snapshot_name=path)
    for kind, expected in [("files", name), ("vms", path), ("scenarios", path), ("live-snapshots", path)]:
        for query in (f"name={quote(expected)}", f"search={quote(name[3:-1].replace('src', 'SRC'))}"):
            assert [item["name"] for item in server.all(f"{kind}?{query}")] == [expected]
        assert server.all(f"{kind}?search=_") == server.all(f"{kind}?name={quote(chr(39) + ' OR 1 --')}") == []

    server(f"PATCH scenarios/{scenario}", input_files=[file])
    task = session.arm(scenario_id=scenario)
    (machine,) = server.machines()
    (disc,) = [link for link in Path(f"/proc/{machine}/fd").iterdir() if ".retake-" in str(link.readlink())]
    os.mkdir("disc")
    run("bsdtar", "-C", "disc", "-xf", disc, env=os.environ | {"LC_ALL": "C.UTF-8"})
    assert set(os.listdir("disc")) == {name, "autorun.sh", "autorun.bat", "autorun.inf"}
    assert Path("disc", name).read_bytes() == b"<script>"
    session.type("!")
    assert server.finished(task)["fail_reason"].startswith('<b>it\'s "over"</b>\x1b[2J')

    session("commit", scenario_id=scenario, record=session.record("")["record_name"])
    for route, saved_as in [(f"files/{file}/content", name), (f"scenarios/{scenario}/record", f"{path}.rr")]:
        headers = server.request(f"GET {route}").headers
        whole = re.fullmatch(
            r"""attachment; filename="[\w.-]+"; filename\*=UTF-8''([\w.%-]+)""",
            headers["Content-Disposition"],
            re.ASCII,
        )
        assert unquote(whole[1]) == re.sub(r"[/\\]", "_", saved_as)
        assert (headers["Content-Type"], headers["X-Content-Type-Options"]) == ("application/octet-stream", "nosniff")


@pytest.mark.parametrize("backing", ["../{hash}/content", "{data}/files/{hash}/content", "../../manager.sqlite"])
def test_a_disk_image_cannot_name_another_file(server, kernel, backing):
    secret = server(f"GET files/{server.upload('secret', bytes(2**20))}")
    backing = backing.format(hash=secret["hash"], data=server.data)
    run("qemu-img", "create", "-q", "-f", "qcow2", "-u", "-b", backing, "-F", "raw", "image", "1M")
    session = server.start(server.register(kernel, disk=server.upload("image", Path("image").read_bytes())))
    assert server.refusal(f"POST {session.path}/reset") == (409, "id")
    session("stop")
    assert session.get()["status"] == "FAILED" and "backing" in session.get()["fail_reason"]


def test_pages_miss_nothing_while_items_come_and_go(server):
    with server.database() as database:
        database.execute("""WITH RECURSIVE n(i) AS (SELECT 1 UNION SELECT i + 1 FROM n WHERE i < 10000)
                            INSERT INTO scenarios (name, description) SELECT 'case ' || i, '' FROM n""")
    first = server("GET scenarios")
    assert (len(first["items"]), first["total"], first["next"]) == (100, 10_000, 100)
    assert [item["id"] for item in server("GET scenarios?order=desc&offset=9998")["items"]] == [2, 1]
    assert server("GET scenarios?search=CASE+999&limit=0") == {"items": [], "total": 11, "next": None}
    seen, after = [], 0
    while after is not None:
        page = server(f"GET scenarios?limit=1000&after={after}")
        seen, after = seen + [item["id"] for item in page["items"]], page["next"]
        server(f"DELETE scenarios/{seen[-1]}")
    assert seen == list(range(1, 10_001))
