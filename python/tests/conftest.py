"""The default guest boots once. Tests resume it from a snapshot, or share one recording of it."""

import os
import signal

import pytest

import retake
from retake.project_manager import ProjectManager
from support import MEMORY_MIB, PROMPT, ROOT, Server, children, shell

os.environ["RETAKE"] = os.path.abspath(os.environ.get("RETAKE", ROOT / "target/debug/retake"))
os.environ["PYTHONPATH"] = str(ROOT / "python")
os.environ.pop("RETAKE_CREDENTIALS", None)
# A shell starts a background job with Ctrl-C ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def in_a_folder_and_leaving_no_child(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data home"))
    before = children()
    yield
    assert children() <= before


@pytest.fixture(scope="session")
def booted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("booted")
    with retake.Machine(memory_mib=MEMORY_MIB, snapshots=folder) as machine:
        machine.wait_for(PROMPT)
        machine.save_snapshot("ready")
        with machine.record(folder / "shell.rr"):
            shell(machine, r"printf 'mark\377-%s' $((6 * 7)) >/tmp/note; /bin/cat /tmp/note /missing; /bin/sleep 0.05")
    return folder


@pytest.fixture(scope="session")
def recording(booted):
    return booted / "shell.rr"


@pytest.fixture
def resume(booted):
    return lambda: retake.Machine(memory_mib=MEMORY_MIB, snapshots=booted, snapshot="ready")


@pytest.fixture
def machine(resume):
    with resume() as machine:
        yield machine


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("manager")) as server:
        yield server


@pytest.fixture(scope="session")
def pm(server):
    with ProjectManager(server.url) as pm:
        yield pm


@pytest.fixture(scope="session")
def scenario(pm, recording):
    return pm.import_record(pm.create_scenario("a shell & <its> 100% é.rr")["id"], pm.upload_file(recording)["id"])
