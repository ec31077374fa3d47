"""The calls of the Project Manager. The server checks their arguments."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self, TypeVar, cast

from .._child import StrPath
from .._deadline import Deadline
from ..errors import Timeout
from ._http import Http, Members, Progress, route
from ._view import Connection, View
from .answers import (
    Action,
    File,
    LiveSnapshot,
    LiveSnapshotSaved,
    Message,
    Record,
    RecordCommitted,
    RecordStopped,
    Resource,
    Scenario,
    ServerInfo,
    Session,
    SessionStarted,
    Snapshot,
    Task,
    TaskStarted,
    Vm,
)
from .errors import NotFound

T = TypeVar("T")

# The most seconds for which the server holds back its answer about a task.
LONG_POLL = 60


class ProjectManager:
    """A client, which threads can share. Nothing is sent before the first call.

    The credential is the URL's `user:password@`, or else `$RETAKE_CREDENTIALS`. An https server must have a
    certificate that the system trusts, or that the PEM file `ca_file` vouches for.
    """

    def __init__(self, url: str = "http://127.0.0.1:8880/", *, ca_file: StrPath | None = None) -> None:
        self._http = Http(url, ca_file)

    def __repr__(self) -> str:
        return f"ProjectManager({self._http.url!r})"

    def close(self) -> None:
        """Closes the connections that are kept. A later call opens another."""
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    # The first argument of these is only the answer's type.

    def _get(self, _: type[T], *path: object) -> T:
        return cast(T, self._http.call("GET", route(*path)))

    def _post(self, _: type[T], /, *path: object, **body: object) -> T:
        return cast(T, self._http.call("POST", route(*path), body))

    def _list(self, _: type[T], kind: str, /, **filters: object) -> list[T]:
        return list(self._http.items(kind, filters))

    def _delete(self, kind: str, id: int) -> Message:
        return cast(Message, self._http.call("DELETE", route(kind, id)))

    def get_server_info(self) -> ServerInfo:
        return self._get(ServerInfo, "server")

    # Files

    def upload_file(self, path: StrPath, *, name: str | None = None, progress: Progress | None = None) -> File:
        """Streams a file to the server. `progress` is told the bytes so far and their total."""
        return cast(
            File, self._http.upload("files", {"name": Path(path).name if name is None else name}, path, progress)
        )

    def download_file(self, id: int, path: StrPath, *, progress: Progress | None = None) -> None:
        """Like every download it streams, and `path` changes only once it is complete."""
        self._http.download(route("files", id, "content"), path, progress)

    def get_file(self, id: int) -> File:
        return self._get(File, "files", id)

    def list_files(self, *, name: str | None = None, search: str | None = None) -> list[File]:
        """Like every list it has all items, oldest first. `name` is a whole name, and `search` a part of one."""
        return self._list(File, "files", name=name, search=search)

    def delete_file(self, id: int) -> Message:
        return self._delete("files", id)

    # VMs and their snapshots

    def register_vm(
        self,
        name: str,
        *,
        kernel: int | None = None,
        initrd: int | None = None,
        append: str | None = None,
        disk: int | None = None,
        cdrom: int | None = None,
        memory_mib: int | None = None,
        processors: int | None = None,
        tablet: bool | None = None,
        network: bool | None = None,
    ) -> Vm:
        """Files are given by id. The answer's `snapshot_id` is what sessions and scenarios start from."""
        boot: Members = {"kernel": kernel, "initrd": initrd, "append": append, "disk": disk, "cdrom": cdrom}
        hardware = {"memory_mib": memory_mib, "processors": processors, "tablet": tablet, "network": network}
        return self._post(Vm, "vms", name=name, **boot, **hardware)

    def get_vm(self, id: int) -> Vm:
        return self._get(Vm, "vms", id)

    def list_vms(self, *, name: str | None = None, search: str | None = None) -> list[Vm]:
        return self._list(Vm, "vms", name=name, search=search)

    def delete_vm(self, id: int) -> Message:
        """Its snapshots, ended sessions and uncommitted records go with it."""
        return self._delete("vms", id)

    def get_snapshot(self, id: int) -> Snapshot:
        return self._get(Snapshot, "snapshots", id)

    def list_snapshots(self, *, vm_id: int | None = None) -> list[Snapshot]:
        return self._list(Snapshot, "snapshots", vm_id=vm_id)

    def get_live_snapshot(self, id: int) -> LiveSnapshot:
        return self._get(LiveSnapshot, "live-snapshots", id)

    def list_live_snapshots(self, *, snapshot_id: int | None = None) -> list[LiveSnapshot]:
        return self._list(LiveSnapshot, "live-snapshots", snapshot_id=snapshot_id)

    def delete_live_snapshot(self, id: int) -> Message:
        return self._delete("live-snapshots", id)

    # Sessions

    def start_qemu_snapshot_session(self, snapshot_id: int, live_snapshot: str | None = None) -> SessionStarted:
        """Returns at once. Calls on the session wait until its machine runs."""
        return self._post(SessionStarted, "sessions", snapshot_id=snapshot_id, live_snapshot=live_snapshot)

    def get_session(self, id: int) -> Session:
        return self._get(Session, "sessions", id)

    def list_sessions(self, *, snapshot_id: int | None = None, active: bool | None = None) -> list[Session]:
        return self._list(Session, "sessions", snapshot_id=snapshot_id, active=active)

    def stop_session(self, id: int) -> Message:
        return self._post(Message, "sessions", id, "stop")

    def delete_session(self, id: int) -> Message:
        """Stops it, and forgets it with its tasks and uncommitted records."""
        return self._delete("sessions", id)

    def reset_session(self, id: int) -> Message:
        return self._post(Message, "sessions", id, "reset")

    def save_live_snapshot_qemu_session(
        self, session_id: int, live_snapshot_name: str, *, replace: bool = False
    ) -> LiveSnapshotSaved:
        name = live_snapshot_name
        return self._post(LiveSnapshotSaved, "sessions", session_id, "save", live_snapshot_name=name, replace=replace)

    def load_live_snapshot_qemu_session(self, session_id: int, live_snapshot_name: str) -> Message:
        return self._post(Message, "sessions", session_id, "load", live_snapshot_name=live_snapshot_name)

    def insert_cd(self, session_id: int, files: Iterable[int]) -> Message:
        """Puts a CD with these files into the drive. With none, it empties the drive."""
        return self._post(Message, "sessions", session_id, "cd", files=files)

    def press_keys(self, session_id: int, *keys: str) -> Message:
        """Presses keys of the keyboard together, by QEMU's names."""
        return self._post(Message, "sessions", session_id, "keys", keys=keys)

    def get_screenshot(self, session_id: int) -> bytes:
        """The live screen, as a PNG file."""
        return self._http.fetch(route("sessions", session_id, "screen.png"))

    def get_console(self, session_id: int, offset: int = 0) -> str:
        """What the serial console has printed from the byte `offset` on, as far as the server has kept it."""
        return str(self._http.call("GET", route("sessions", session_id, "console"), query={"offset": offset})["text"])

    def type_on_console(self, session_id: int, text: str) -> Message:
        return self._post(Message, "sessions", session_id, "console", text=text)

    def wait_for_console(self, session_id: int, text: str, timeout: float | None = None, *, offset: int = 0) -> int:
        """Waits for text from the byte `offset` on, earlier output included, and returns the offset past it."""
        found = self._post(dict, "sessions", session_id, "console", "wait", text=text, timeout=timeout, offset=offset)
        return int(found["offset"])

    # Records

    def start_record(self, session_id: int) -> Message:
        return self._post(Message, "sessions", session_id, "record", "start")

    def stop_record(self, session_id: int) -> RecordStopped:
        return self._post(RecordStopped, "sessions", session_id, "record", "stop")

    def auto_record_binary(
        self,
        qemu_session_id: int,
        binary_name: str | int,
        scenario_id: int | None = None,
        autorun_binary: str | int | None = None,
        autorun_args: Iterable[str] | None = None,
        autorun_files: Iterable[int] | None = None,
        timeout_start: float | None = None,
        timeout_record: float | None = None,
    ) -> TaskStarted:
        """Records a program from its entry point to its end. A program is named by a string or by a file's id.

        Time-outs are in wall seconds, and 0 turns one off. The record still has to be committed.
        """
        plan = _plan(scenario_id, autorun_binary, autorun_args, autorun_files, timeout_start, timeout_record)
        path = "sessions", qemu_session_id, "auto-record", "binary"
        return self._post(TaskStarted, *path, binary_name=binary_name, **plan)

    def auto_record_asm_stub(
        self,
        qemu_session_id: int,
        scenario_id: int | None = None,
        autorun_binary: str | int | None = None,
        autorun_args: Iterable[str] | None = None,
        autorun_files: Iterable[int] | None = None,
        timeout_start: float | None = None,
        timeout_record: float | None = None,
    ) -> TaskStarted:
        """Records what the guest marks with stubs."""
        plan = _plan(scenario_id, autorun_binary, autorun_args, autorun_files, timeout_start, timeout_record)
        return self._post(TaskStarted, "sessions", qemu_session_id, "auto-record", "asm-stub", **plan)

    def commit_record(self, session_id: int, scenario_id: int, record: str | None = None) -> RecordCommitted:
        """Gives a record to a scenario: the one of that name, or the session's latest."""
        return self._post(RecordCommitted, "sessions", session_id, "commit", scenario_id=scenario_id, record=record)

    def get_record(self, id: int) -> Record:
        return self._get(Record, "records", id)

    def list_records(self, *, session_id: int | None = None, committed: bool | None = None) -> list[Record]:
        return self._list(Record, "records", session_id=session_id, committed=committed)

    def delete_record(self, id: int) -> Message:
        return self._delete("records", id)

    def download_record(self, scenario_id: int, path: StrPath, *, progress: Progress | None = None) -> None:
        self._http.download(route("scenarios", scenario_id, "record"), path, progress)

    def import_record(self, scenario_id: int, file_id: int) -> Scenario:
        """Makes an uploaded recording the scenario's record."""
        return self._post(Scenario, "scenarios", scenario_id, "record", file_id=file_id)

    # Tasks

    def get_task(self, id: int) -> Task:
        return self._get(Task, "tasks", id)

    def wait_for_task(self, id: int, timeout: float | None = None) -> Task:
        """Returns the task once it has finished, however it did. After a time-out the task goes on."""
        deadline = Deadline(timeout)
        while True:
            left = deadline.left()
            wait = LONG_POLL if left is None else min(left, LONG_POLL)
            task: Task = self._http.call("GET", route("tasks", id), query={"wait": f"{wait:.3f}"})
            if task["finished"]:
                return task
            if deadline.left() == 0:
                raise Timeout(f"task {id} has not finished in {timeout} s: {task['display_recorder_status']}")

    def list_tasks(
        self, *, session_id: int | None = None, scenario_id: int | None = None, finished: bool | None = None
    ) -> list[Task]:
        return self._list(Task, "tasks", session_id=session_id, scenario_id=scenario_id, finished=finished)

    def cancel_task(self, id: int) -> Message:
        return self._post(Message, "tasks", id, "cancel")

    def delete_task(self, id: int) -> Message:
        return self._delete("tasks", id)

    # Scenarios

    def create_scenario(self, name: str, snapshot_id: int | None = None, description: str | None = None) -> Scenario:
        """One that is to import its record needs no snapshot."""
        return self._post(Scenario, "scenarios", name=name, snapshot_id=snapshot_id, description=description)

    def get_scenario(self, id: int) -> Scenario:
        return self._get(Scenario, "scenarios", id)

    def list_scenarios(
        self, *, name: str | None = None, search: str | None = None, snapshot_id: int | None = None
    ) -> list[Scenario]:
        return self._list(Scenario, "scenarios", name=name, search=search, snapshot_id=snapshot_id)

    def update_scenario(
        self,
        id: int,
        *,
        name: str | None = None,
        description: str | None = None,
        input_files: Iterable[int] | None = None,
        cdrom_mount_point: str | None = None,
    ) -> Scenario:
        """Changes only what is given."""
        changes = dict(name=name, description=description, input_files=input_files, cdrom_mount_point=cdrom_mount_point)
        return cast(Scenario, self._http.call("PATCH", route("scenarios", id), changes))

    def delete_scenario(self, id: int) -> Message:
        """Its record goes with it."""
        return self._delete("scenarios", id)

    def get_resources_list(self) -> list[Resource]:
        return self._get(list[Resource], "resources")

    def get_actions_list(self) -> list[Action]:
        return self._get(list[Action], "actions")

    def replay_scenario(
        self, id: int, resources: Iterable[str] | None = None, actions: Iterable[str] | None = None
    ) -> TaskStarted:
        """Starts making the resources, by default all, and the actions' files."""
        return self._post(TaskStarted, "scenarios", id, "replay", resources=resources, actions=actions)

    def download_output(
        self, scenario_id: int, action: str, path: StrPath, *, progress: Progress | None = None
    ) -> None:
        """Saves the file that an action has made."""
        self._http.download(route("scenarios", scenario_id, "outputs", action), path, progress)

    def connect(self, scenario_name: str | int) -> Connection:
        """Opens the record of a scenario, given by name or id. It needs no resources."""
        if isinstance(scenario_name, int):
            return Connection(View(self._http, scenario_name))
        for scenario in self.list_scenarios(name=scenario_name):
            return Connection(View(self._http, scenario["id"]))
        raise NotFound(f"scenario_name: no scenario is called {scenario_name!r}", 404, "not_found", "scenario_name")


def _plan(*values: Any) -> Members:
    names = "scenario_id", "autorun_binary", "autorun_args", "autorun_files", "timeout_start", "timeout_record"
    return dict(zip(names, values, strict=True))
