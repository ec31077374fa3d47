"""A `retake serve` of a test's own, spoken to in plain HTTP, so that nothing depends on the client."""

import base64
import contextlib
import http.client
import json
import os
import sqlite3
import struct
import subprocess
import tempfile
from pathlib import Path
from urllib.parse import quote, urlsplit

from support import PATIENCE, is_alive, wait_until

HERE = Path(__file__).parent
CREDENTIALS = "analyst:sésame:7"
HOSTILE = "<img src=x onerror=\"a('b')\">'; DROP TABLE files;-- ..\\.. $(id) %0d&=? \u202e名前🙂"
# Where echo.S keeps its count.
COUNT = 0x200000


def basic(credentials):
    return {"Authorization": "Basic " + base64.b64encode(credentials.encode()).decode()}


class Server:
    def __init__(self, data, *options, credentials=CREDENTIALS, env=None, tls=None):
        self.data, self.tls = Path(data).absolute(), tls
        given = {"RETAKE_CREDENTIALS": credentials} if credentials else {}
        command = [os.environ["RETAKE"], "serve", "--port=0", f"--data={data}", *options]
        self.process = subprocess.Popen(
            command, stdout=subprocess.PIPE, env=os.environ | given | (env or {}), text=True
        )
        with self.process.stdout as output:
            self.url = urlsplit(output.readline().strip())
        self.headers = basic(credentials or f"{self.url.username}:{self.url.password}")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        self.process.wait()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def connect(self):
        if self.url.port is None:
            raise ConnectionError("the server has not started")
        if self.tls:
            return http.client.HTTPSConnection("localhost", self.url.port, timeout=PATIENCE, context=self.tls)
        return http.client.HTTPConnection("127.0.0.1", self.url.port, timeout=PATIENCE)

    def request(self, line, body=None, headers=None):
        """The response, whose `body` is parsed if it is JSON. `headers` replace the credential."""
        method, path = line.split(" ", 1)
        headers = dict(self.headers if headers is None else headers)
        if isinstance(body, dict):
            body, headers = json.dumps(body), {"Content-Type": "application/json"} | headers
        with contextlib.closing(self.connect()) as connection:
            connection.request(method, path if path.startswith("/") else f"/api/{path}", body, headers)
            response = connection.getresponse()
            response.body = response.read()
        if response.headers["Content-Type"] == "application/json":
            response.body = json.loads(response.body)
        return response

    def __call__(self, line, /, **members):
        response = self.request(line, members or None)
        assert response.status == 200, (line, response.body)
        return response.body

    def refusal(self, line, body=None, headers=None):
        """The status and the field that is blamed."""
        response = self.request(line, body, headers)
        assert response.status >= 400, (line, response.body)
        error = response.body["error"]
        assert error["status"] == response.status and error["message"].startswith(error["field"] or "")
        return response.status, error["field"]

    def all(self, kind):
        return self(f"GET {kind}{'&' if '?' in kind else '?'}limit=1000")["items"]

    def upload(self, name, content):
        response = self.request(f"POST files?name={quote(name, safe='')}", content)
        assert response.status == 200, response.body
        return response.body["id"]

    def register(self, kernel, name="echo", **options):
        return self("POST vms", name=name, kernel=self.upload("kernel", kernel), **{"memory_mib": 16} | options)

    def start(self, vm, **options):
        return Session(self, self("POST sessions", snapshot_id=vm["snapshot_id"], **options)["session"]["id"])

    def finished(self, task):
        while not task["finished"]:
            task = self(f"GET tasks/{task['id']}?wait=60")
        return task

    def machines(self):
        """The processes that work in the data folder, whoever their parent is by now."""
        found = set()
        for link in Path("/proc").glob("[0-9]*/cwd"):
            with contextlib.suppress(OSError):
                if link.readlink().is_relative_to(self.data):
                    found.add(int(link.parent.name))
        return set(filter(is_alive, found))

    def database(self):
        return contextlib.closing(sqlite3.connect(self.data / "manager.sqlite", isolation_level=None))

    def assert_tidy(self):
        """No process and no draft is left, and rows and folders go together."""
        wait_until(lambda: not self.machines() and not any((self.data / "work").iterdir()))
        folders = {kind: set(os.listdir(self.data / kind)) for kind in ("files", "records", "live-snapshots")}
        assert folders["files"] == {file["hash"] for file in self.all("files")}
        assert folders["records"] == {record["name"] for record in self.all("records")}
        assert len(folders["live-snapshots"]) == len(self.all("live-snapshots"))

    def replayed(self, record):
        """The console of a record, whose hashes are checked on the way."""
        file = Path(tempfile.mkdtemp(dir=self.data.parent)) / "downloaded.rr"
        file.write_bytes(self(f"GET records/{record}/content"))
        done = subprocess.run([os.environ["RETAKE"], "replay", file], capture_output=True, timeout=PATIENCE)
        assert (done.returncode, done.stderr) == (0, b"")
        return done.stdout.decode()


class Session:
    def __init__(self, server, id):
        self.server, self.id, self.path = server, id, f"sessions/{id}"

    def __call__(self, action, /, **members):
        return self.server(f"POST {self.path}/{action}", **members)

    def get(self):
        return self.server(f"GET {self.path}")

    def type(self, text, answer=None):
        """Types, and waits for the echo or for another answer."""
        offset = self.server(f"GET {self.path}/console?offset={2**60}")["length"]
        self("console", text=text)
        self("console/wait", text=answer or text, offset=offset, timeout=PATIENCE)

    def arm(self, **options):
        task = self("auto-record/asm-stub", **options)["task"]
        self.await_recorder(task, "READY")
        return task

    def await_recorder(self, task, status):
        wait_until(lambda: self.server(f"GET tasks/{task['id']}")["recorder_status"] == status)

    def record(self, text, **options):
        task = self.arm(**options)
        self("console", text=f"before[{text}]after")
        return self.server.finished(task)


class WebSocket:
    BINARY, CLOSE = 2, 8
    UPGRADE = {
        "Connection": "Upgrade",
        "Upgrade": "websocket",
        "Sec-WebSocket-Version": "13",
        "Sec-WebSocket-Key": "MDEyMzQ1Njc4OWFiY2RlZg==",
    }

    def __init__(self, server, path, headers=None):
        self.connection, self.received = server.connect(), b""
        self.connection.request("GET", f"/api/{path}", headers=self.UPGRADE | (headers or server.headers))
        self.input = self.connection.sock.makefile("rb")
        assert self.input.readline().split()[1] == b"101"
        http.client.parse_headers(self.input)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.input.close()
        self.connection.close()

    def send(self, data):
        self.connection.send(struct.pack("!BBI", 0x80 | self.BINARY, 0x80 | len(data), 0) + data)

    def frame(self):
        kind, length = self.input.read(2)
        if length >= 126:
            length = int.from_bytes(self.input.read(2 if length == 126 else 8))
        return kind & 15, self.input.read(length)

    def read(self, count):
        while len(self.received) < count:
            kind, data = self.frame()
            assert kind == self.BINARY
            self.received += data
        data, self.received = self.received[:count], self.received[count:]
        return data
