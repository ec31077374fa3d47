"""The shapes of the Project Manager's answers, which are plain dicts. Times are Unix seconds."""

from typing import Any, Literal, TypedDict


class Message(TypedDict):
    message: str


class ServerInfo(TypedDict):
    version: str
    machines_running: int
    machines_queued: int
    limits: dict[str, int]


class Named(TypedDict):
    id: int
    name: str
    created: int


class File(Named):
    bytes: int
    hash: str


class Vm(Named):
    snapshot_id: int
    kernel: int | None
    initrd: int | None
    append: str | None
    disk: int | None
    cdrom: int | None
    memory_mib: int
    processors: int
    tablet: bool
    network: bool


class Snapshot(Named):
    vm_id: int
    type: Literal["QEMU"]


class LiveSnapshot(Named):
    snapshot_id: int
    bytes: int


class Session(TypedDict):
    id: int
    snapshot_id: int
    vm_id: int
    vm_name: str
    status: Literal["QUEUED", "STARTING", "RUNNING", "STOPPED", "FAILED"]
    fail_reason: str | None
    has_screen: bool
    recording: bool
    task_id: int | None
    created: int
    ended: int | None


class Record(Named):
    session_id: int | None
    scenario_id: int | None
    bytes: int
    first_step: int
    last_step: int
    architecture: str
    has_screen: bool
    guest_seconds: float | None
    info: dict[str, Any]


class Task(Named):
    type: Literal["AUTO_RECORD_BINARY", "AUTO_RECORD_ASM_STUB", "REPLAY"]
    session_id: int | None
    scenario_id: int | None
    scenario_name: str | None
    status: Literal["PENDING", "RUNNING", "SUCCESS", "FAILURE", "ABORTED"]
    finished: bool
    recorder_status: str | None
    display_recorder_status: str
    fail_reason: str | None
    record_name: str | None
    record_id: int | None
    progress: float | None
    ended: int | None


class Scenario(Named):
    description: str
    snapshot_id: int | None
    input_files: list[int]
    cdrom_mount_point: str | None
    record: Record | None
    resources: list[str]
    outputs: list[str]


class Action(TypedDict):
    name: str
    description: str


class Resource(Action):
    deprecated: bool


class SessionStarted(Message):
    session: Session


class LiveSnapshotSaved(Message):
    live_snapshot: LiveSnapshot


class RecordStopped(Message):
    record: Record


class RecordCommitted(Message):
    scenario: Scenario


class TaskStarted(TypedDict):
    task: Task
