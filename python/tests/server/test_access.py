import os
import re
import socket
import ssl

import pytest

from support import run

from .harness import CREDENTIALS, Server, WebSocket, basic

USER, PASSWORD = CREDENTIALS.split(":", 1)


def every_route(server):
    paths = server("GET openapi.json")["paths"]
    lines = [f"{method.upper()} {path}" for path in paths for method in paths[path] if method != "parameters"]
    assert len(lines) > 60
    return [re.sub("{[a-z]+}", "1", line) for line in lines if line != "POST /api/login"] + ["GET openapi.json"]


def log_in(server):
    response = server.request("POST login", {"user": USER, "password": PASSWORD}, {})
    cookie, *attributes = response.headers["Set-Cookie"].split("; ")
    assert {"HttpOnly", "SameSite=Strict"} <= set(attributes) and ("Secure" in attributes) == bool(server.tls)
    return {"Cookie": cookie}, response.body["csrf_token"]


def test_every_route_refuses_a_missing_or_wrong_credential(server):
    cookie, token = log_in(server)
    wrong = [basic(text) for text in (f"{USER}:", CREDENTIALS[:-1], CREDENTIALS + "7", f"other:{PASSWORD}")]
    wrong += [{}, {"Authorization": "Basic ?"}, {"Cookie": cookie["Cookie"][:-1], "X-CSRF-Token": token}]
    for line in every_route(server):
        assert {server.refusal(line, headers=headers)[0] for headers in wrong} == {401}, line
    assert server.refusal("POST login", {"user": USER, "password": "no"}, {}) == (401, None)
    assert server.request("GET vms", headers={}).headers["WWW-Authenticate"].startswith("Basic")
    assert "WWW-Authenticate" not in server.request("GET vms", headers={"Sec-Fetch-Mode": "cors"}).headers


def test_every_route_refuses_other_sites(server):
    foreign = [
        ("Host", "rebound.example"),
        ("Host", "localhost.rebound.example"),
        ("Origin", "http://other.example"),
        ("Origin", f"http://127.0.0.1:{server.url.port + 1}"),
        ("Origin", "null"),
        ("Sec-Fetch-Site", "same-site"),
    ]
    for line in [*every_route(server), "POST login"]:
        for name, value in foreign:
            assert server.refusal(line, headers=server.headers | {name: value}) == (403, name), line
    assert server.refusal("GET /", headers={"Host": "rebound.example"}) == (403, "Host")


def test_its_own_names_are_let_in():
    with Server("data", "--allow-host=Lab.example") as server:
        for host in ("localhost:1", "[::1]:8880", "LAB.example", "lab.example.:443"):
            assert (
                server.request("GET vms", None, server.headers | {"Host": host, "Origin": f"https://{host}"}).status
                == 200
            )


def test_a_cookie_changes_nothing_without_its_token(server):
    (cookie, token), (_, other_token) = log_in(server), log_in(server)
    for line in every_route(server):
        for offered in [] if line.startswith("GET") else [{}, {"X-CSRF-Token": other_token}]:
            assert server.refusal(line, headers=cookie | offered) == (403, "X-CSRF-Token"), line
    assert server.request("GET login", headers=cookie).body == {"user": USER, "csrf_token": token}
    both = cookie | {"X-CSRF-Token": token}
    assert server.request("POST scenarios", {"name": "a"}, both).status == 200
    assert server.request("DELETE login", headers=both).status == 200
    assert server.refusal("GET scenarios", headers=both)[0] == 401


@pytest.mark.parametrize("kind", ["console", "screen"])
def test_websockets_need_the_token_and_the_origin(server, session, kind):
    (cookie, token), path = log_in(server), f"{session.path}/{kind}/socket"
    headers = cookie | WebSocket.UPGRADE
    assert server.refusal(f"GET {path}", headers=headers) == (403, "csrf_token")
    path += f"?csrf_token={token}"
    assert server.refusal(f"GET {path}", headers=WebSocket.UPGRADE)[0] == 401
    assert server.refusal(f"GET {path}", headers=headers | {"Origin": "http://other.example"}) == (403, "Origin")
    with WebSocket(server, path, cookie | {"Origin": f"http://127.0.0.1:{server.url.port}"}) as client:
        assert client.read(1) in (b">", b"R")


def test_the_pages_are_built_in_and_may_load_nothing_else(server):
    page = server.request("GET /", headers={})
    assert page.headers["Content-Type"].startswith("text/html")
    policy = page.headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy and "unsafe" not in policy
    script = re.search(rb'<script[^>]* src="\.?/?([^"]+)"', page.body)[1].decode()
    assert server.request(f"GET /{script}", headers={}).headers["Content-Type"].startswith("text/javascript")
    for path in ("/../manager.sqlite", "/%2e%2e/manager.sqlite", "/manager.sqlite", "//api/vms"):
        assert server.refusal(f"GET {path}", headers={})[0] == 404


def test_the_first_start_makes_a_password_and_keeps_only_its_hash():
    with Server("data", credentials=None) as first:
        assert first.url.hostname == "127.0.0.1" and len(first.url.password) >= 32
        first("GET vms")
    assert not any(first.url.password.encode() in file.read_bytes() for file in first.data.glob("manager.*"))
    assert first.data.stat().st_mode & 0o077 == 0
    with Server("data", credentials=None) as second:
        assert second.url.password is None
        for wrong in (f"{first.url.username}:wrong", f"other:{first.url.password}"):
            assert second.refusal("GET vms", headers=basic(wrong))[0] == 401
        assert second.request("GET vms", headers=first.headers).status == 200
    for options, credentials in [([], CREDENTIALS), (["--reset-password"], None)]:
        with Server("data", *options, credentials=credentials) as later:
            later("GET vms")
            assert later.refusal("GET vms", headers=first.headers)[0] == 401


def test_machines_do_not_inherit_the_password(server, session):
    (machine,) = server.machines()
    with open(f"/proc/{machine}/environ", "rb") as environment:
        assert PASSWORD.encode() not in environment.read()


def test_tls():
    for name in ("own", "other"):
        new_key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key"]
        names = ["-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost"]
        run("openssl", "req", "-x509", *new_key, *names, "-out", f"{name}.pem")
    trust = ssl.create_default_context(cafile="own.pem")
    with (
        Server("data", "--tls-cert=own.pem", "--tls-key=own.key", tls=trust) as server,
        socket.create_connection(("127.0.0.1", server.url.port)) as silent,
    ):
        assert server.url.scheme == "https" and log_in(server)
        origin = {"Origin": f"http://localhost:{server.url.port}"}
        assert server.refusal("GET vms", headers=server.headers | origin) == (403, "Origin")
        silent.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert not silent.recv(100).startswith(b"HTTP")
    for options, cause in [
        (["--tls-cert=own.pem", "--tls-key=other.key"], "other.key: it does not suit the certificate"),
        (["--tls-cert=own.pem"], "own.pem: it holds no unencrypted private key"),
        (["--tls-cert=own.key"], "own.key: it holds no certificate"),
    ]:
        assert cause in failed_start("--data=data", *options)


def failed_start(*options, status=1, **variables):
    return run(os.environ["RETAKE"], "serve", "--port=0", *options, status=status, env=os.environ | variables)


def test_a_start_that_cannot_work_says_why_and_harms_nothing(server, tmp_path):
    assert "USER:PASSWORD" in failed_start(status=2, RETAKE_CREDENTIALS="analyst")
    assert "another server is using it" in failed_start(f"--data={server.data}")
    assert "cannot listen" in run(os.environ["RETAKE"], "serve", f"--port={server.url.port}", status=1)
    (tmp_path / "home/work").mkdir(parents=True)
    assert "name another folder" in failed_start("--data=home") and (tmp_path / "home/work").exists()
    with Server("newer") as newer, newer.database() as database:
        database.execute("PRAGMA user_version = 1000")
    assert "a newer retake" in failed_start("--data=newer")
