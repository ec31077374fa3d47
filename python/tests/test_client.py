"""The Project Manager's client, with no guest running."""

import contextlib
import http.server
import os
import pickle
import random
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import retake
from retake import project_manager
from retake.project_manager import ConnectionFailed, ProjectManager, answers
from support import PASSWORD, USER, Server, assert_shape, run


def test_files_stream_both_ways(pm):
    size, name, told = 24 << 20, "<b>é & 'x'+%2F?#.bin", []
    Path(name).write_bytes(random.randbytes(size))
    tracemalloc.start()
    file = pm.upload_file(name, progress=lambda *news: told.append(news))
    pm.download_file(file["id"], "copy", progress=lambda *news: told.append(news))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size / 4
    assert (file["name"], file["bytes"]) == (name, size) and Path("copy").read_bytes() == Path(name).read_bytes()
    assert told.count((size, size)) == 2 and len(told) > 2
    assert pm.list_files(name=name) == [pm.get_file(file["id"])] == [assert_shape(file, answers.File)]
    pm.delete_file(file["id"])
    assert pm.list_files(name=name) == []


def test_pipes_and_empty_files_upload(pm):
    os.mkfifo("pipe")
    Path("empty").touch()
    with ThreadPoolExecutor() as pool:
        pool.submit(Path("pipe").write_text, "through a pipe")
        assert pm.upload_file("pipe")["bytes"] == 14
    assert pm.upload_file("empty", name="nothing")["bytes"] == 0


@pytest.mark.parametrize(("size", "change"), [(1 << 20, "shrank"), (4 << 20, "grew")])
def test_a_file_that_changes_is_not_uploaded(pm, size, change):
    Path(change).write_bytes(bytes(3 << 20))
    with pytest.raises(retake.RetakeError, match=change):
        pm.upload_file(change, progress=lambda *_: os.truncate(change, size))
    assert pm.list_files(name=change) == []


def test_a_list_has_all_pages_and_threads_share_a_client(pm, monkeypatch):
    monkeypatch.setattr("retake.project_manager._http.PAGE_ITEMS", 7)
    with ThreadPoolExecutor(4) as pool:
        made = list(pool.map(pm.create_scenario, (f"paged {number}" for number in range(30))))
    assert pm.list_scenarios(search="paged ") == sorted(made, key=lambda scenario: scenario["id"])


def test_an_update_changes_only_what_it_names(pm, recording):
    file, made = pm.upload_file(recording), pm.create_scenario("v1.0 of a name", description="kept")
    pm.update_scenario(made["id"], input_files=(id for id in [file["id"]]))
    pm.update_scenario(made["id"], cdrom_mount_point="D:\\")
    assert pm.get_scenario(made["id"]) == {**made, "input_files": [file["id"]], "cdrom_mount_point": "D:\\"}
    pm.delete_scenario(made["id"])
    assert pm.list_scenarios(name=made["name"]) == []


@pytest.mark.parametrize(
    ("call", "kind", "status", "field"),
    [
        (lambda pm, _: pm.get_task(10**9), "NotFound", 404, "id"),
        (lambda pm, _: pm.get_scenario("../server"), "Invalid", 400, "id"),
        (lambda pm, _: pm.connect("no such scenario"), "NotFound", 404, "scenario_name"),
        (lambda pm, _: pm.register_vm("vm", kernel="vmlinuz"), "Invalid", 400, "kernel"),
        (lambda pm, _: pm.register_vm("vm", kernel=10**9), "NotFound", 404, "kernel"),
        (lambda pm, made: pm.create_scenario(made["name"]), "Duplicate", 409, "name"),
        (lambda pm, made: pm.replay_scenario(made["id"], resources=["tea"]), "Invalid", 400, "resources[0]"),
        (lambda pm, made: pm.download_output(made["id"], "pcap", "out"), "NotReady", 409, None),
        (lambda pm, _: pm.create_scenario("large", description="x" * (20 << 20)), "TooLarge", 413, "body"),
    ],
)
def test_a_refusal_has_its_class_status_and_field(pm, scenario, call, kind, status, field):
    with pytest.raises(project_manager.ApiError) as refused:
        call(pm, scenario)
    for error in refused.value, pickle.loads(pickle.dumps(refused.value)):
        assert (type(error), error.status, error.field) == (getattr(project_manager, kind), status, field)
        assert str(error).startswith(field or "")
    assert os.listdir() == []


def test_credentials_come_from_the_url_or_the_environment_and_are_never_shown(server, monkeypatch):
    Path("large").write_bytes(bytes(20 << 20))
    for url in server.bare_url, server.bare_url.replace("://", f"://{USER}:wrong@"):
        with pytest.raises(project_manager.Unauthorized):
            ProjectManager(url).upload_file("large")
    monkeypatch.setenv("RETAKE_CREDENTIALS", f"{USER}:{PASSWORD}")
    for url in server.bare_url, f" 127.0.0.1:{server.port}\r\n":
        assert_shape(ProjectManager(url).get_server_info(), answers.ServerInfo)
    assert repr(ProjectManager(server.url)) == f"ProjectManager({server.bare_url!r})"
    for url in "ftp://a:secret@127.0.0.1/", "http://a:secret/1@127.0.0.1/", "http://a:1/secret@127.0.0.1", "":
        with pytest.raises(ValueError, match="the URL must be") as refused:
            ProjectManager(url)
        assert "secret" not in str(refused.value)


def test_tls_checks_the_certificate_and_its_name(recording):
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem"
    run(*request.split(), "-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1")
    with Server("data", "--tls-cert", "cert.pem", "--tls-key", "key.pem", "--max-upload", "1M") as server:
        pm = ProjectManager(server.url, ca_file="cert.pem")
        pm.download_file(pm.upload_file("cert.pem")["id"], "copy.pem")
        assert Path("copy.pem").read_text() == Path("cert.pem").read_text()
        with pytest.raises(project_manager.TooLarge):
            pm.upload_file(recording)
        with pytest.raises(ConnectionFailed, match="certificate verify failed"):
            ProjectManager(server.url).list_files()
        with pytest.raises(ConnectionFailed, match="not valid for 'localhost'"):
            ProjectManager(server.url.replace("127.0.0.1", "localhost"), ca_file="cert.pem").list_files()


def test_a_replay_outlasts_a_restart_of_the_server(recording):
    with Server("data") as server:
        pm = ProjectManager(server.url)
        made = pm.import_record(pm.create_scenario("kept")["id"], pm.upload_file(recording)["id"])
        connection = pm.connect(made["id"])
        replay = connection.server
        writes = [replay.next_access("jiffies_64", 8, reads=False) for _ in range(2)]
        jiffies = replay.address_of("jiffies_64")
    with Server("data", port=server.port), connection:
        assert replay.previous_access(jiffies, 8, reads=False) == writes[1]
        assert pm.get_scenario(made["id"]) == made


def test_a_replay_makes_the_resources_and_the_outputs(pm, scenario, recording):
    resources = [assert_shape(resource, answers.Resource)["name"] for resource in pm.get_resources_list()]
    assert "screenshot" in [assert_shape(action, answers.Action)["name"] for action in pm.get_actions_list()]
    task = pm.replay_scenario(scenario["id"], resources=resources, actions=["screenshot"])["task"]
    assert assert_shape(pm.wait_for_task(task["id"]), answers.Task)["status"] == "SUCCESS"
    assert sorted(assert_shape(pm.get_scenario(scenario["id"]), answers.Scenario)["resources"]) == sorted(resources)
    pm.download_output(scenario["id"], "screenshot", "screen.png")
    pm.download_record(scenario["id"], "copy.rr")
    assert Path("screen.png").read_bytes().startswith(b"\x89PNG")
    assert Path("copy.rr").read_bytes() == recording.read_bytes()


@contextlib.contextmanager
def answering(response):
    """A client of a server that gives this response to one request, and hangs up."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.wfile.write(response)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.handle_request)
        thread.start()
        yield ProjectManager(f"127.0.0.1:{server.server_port}")
        thread.join()


@pytest.mark.parametrize("rest", [b"Content-Length: 9\r\n\r\nhalf", b"Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"])
def test_a_broken_download_leaves_the_old_file(rest):
    Path("file").write_text("old")
    with answering(b"HTTP/1.1 200 OK\r\n" + rest) as pm, pytest.raises(ConnectionFailed):
        pm.download_record(1, "file")
    assert os.listdir() == ["file"] and Path("file").read_text() == "old"


@pytest.mark.parametrize(
    ("response", "kind", "text"),
    [
        (b"HTTP/1.1 502 Bad Gateway\r\n\r\n<html>", project_manager.ServerError, "502"),
        (b"HTTP/1.1 302 Found\r\nLocation: /elsewhere\r\n\r\n", project_manager.ApiError, "302"),
        (b"HTTP/1.1 200 OK\r\n\r\n<html>", ConnectionFailed, "is no Project Manager"),
        (b"", ConnectionFailed, "closed connection"),
    ],
)
def test_another_kind_of_server_gets_a_clear_error(response, kind, text):
    with answering(response) as pm, pytest.raises(kind, match=text):
        pm.get_task(1)
