"""The analysis API, on a file and through the server."""

import itertools
import json

import pytest

import retake
from support import cli

NOTE = b"mark\xff-42"


@pytest.fixture(scope="module", params=["file", "server"])
def opened(request, recording, pm, scenario):
    return (lambda: retake.open(recording)) if request.param == "file" else (lambda: pm.connect(scenario["name"]))


@pytest.fixture(scope="module")
def shared(opened):
    with opened() as replay:
        yield replay


@pytest.fixture
def replay(shared):
    shared.seek(shared.first)
    return shared


@pytest.fixture(scope="module")
def calls(shared):
    return list(shared.syscalls())


@pytest.fixture(scope="module")
def write(calls):
    """The shell's write of the note."""
    return next(call for call in calls if call.name == "write" and call.args[1] == "mark\udcff-42")


def test_moves_stop_at_the_ends_and_a_refused_one_changes_nothing(replay, recording):
    info = json.loads(cli("info", "--json", recording))
    assert (replay.first, replay.last) == (info["first_step"], info["last_step"])
    assert replay.info == {key: value for key, value in info.items() if key != "file"}
    assert replay.step_back().step == replay.first
    assert replay.step(10**30).step == replay.last
    middle = replay.step_back(1000)
    assert middle.step == replay.last - 1000
    with pytest.raises(retake.CommandError, match="outside the recording"):
        replay.seek(replay.last + 1)
    assert replay.position == middle and replay.registers()["rip"] == middle.pc


def test_steps_in_both_directions_agree_with_the_trace(replay, write):
    replay.seek(write)
    registers, history = replay.registers(), []
    for row in replay.trace(write.step, count=20):
        assert (row.step, row.pc) == (replay.position.step, replay.position.pc)
        assert row.bytes == replay.disassemble()[0].bytes
        history.append(registers)
        registers = {**registers, **row.changes, "rip": replay.step().pc}
        assert replay.registers() == registers
    assert len(history) == 20
    for earlier in reversed(history):
        replay.step_back()
        assert replay.registers() == earlier
    assert replay.disassemble()[0].instruction == "syscall"


def test_memory_holds_the_buffer_of_a_call(replay, write):
    replay.seek(write)
    buffer = replay.registers()["rsi"]
    assert replay.read(buffer, write.result) == NOTE
    assert replay.read(replay.translate(buffer), 4, physical=True) == b"mark"
    assert replay.read_int(buffer + 4, 1, signed=True) == -1
    assert replay.read_string(buffer, 6) == NOTE[:6]
    assert replay.read_string("linux_banner").startswith(b"Linux version")
    assert replay.symbol_at(replay.address_of("do_exit") + 16) == "do_exit+0x10"
    large = replay.read(16 << 20, (2 << 20) + 5, physical=True)
    assert large[-5:] == replay.read(18 << 20, 5, physical=True) and len(large) == (2 << 20) + 5


def test_a_missing_page_is_named(replay, write):
    stack = replay.seek(write).stack_pointer
    with pytest.raises(retake.NotMapped) as gap:
        replay.read(stack, 1 << 20)
    assert gap.value.address == stack + len(gap.value.data) > stack
    assert replay.translate(gap.value.address) is None
    assert replay.read_string(gap.value.address - 1) == b""
    with pytest.raises(retake.CommandError, match="no symbol"):
        replay.read("no such symbol", 1)
    with pytest.raises(retake.CommandError, match="no processor 1"):
        replay.registers(processor=1)
    with pytest.raises(ValueError, match="no 64-bit address"):
        replay.read(-1, 1)


def test_search_finds_all_matches_of_its_own_position(replay, write):
    assert list(replay.search(NOTE)) == []
    replay.seek(write)
    buffer = replay.registers()["rsi"]
    assert list(replay.search(NOTE, buffer - 5, 100)) == [buffer]
    place, matches = replay.translate(buffer), replay.search(NOTE)
    replay.seek(replay.first)
    assert place in matches
    assert replay.read(place, len(NOTE), physical=True) != NOTE
    zeros = [address for address, byte in enumerate(replay.read(0, 20_000, physical=True)) if byte == 0]
    assert len(zeros) > retake.replay.MATCHES
    assert list(replay.search(b"\0", 0, 20_000, physical=True)) == zeros


def test_the_last_writer_and_the_next_reader_of_a_byte(replay, write):
    replay.seek(write)
    buffer = replay.registers()["rsi"]
    reader = replay.next_access(buffer + 4, writes=False)
    assert write.step < reader.step < write.returned and reader.symbol and replay.position.step == reader.step + 1
    writer = replay.previous_access(buffer + 4, reads=False)
    assert writer.write and replay.position.step == writer.step < write.step
    assert replay.read(buffer + 4, 1) != b"\xff"
    replay.step()
    assert replay.read(buffer + 4, 1) == b"\xff"


def test_accesses_are_those_that_the_moves_visit(replay):
    listed = [access.step for access in replay.accesses("jiffies_64", 8, reads=False)]
    forwards = iter(lambda: replay.next_access("jiffies_64", 8, reads=False), None)
    assert [access.step for access in forwards] == listed != []
    assert replay.position.step == listed[-1] + 1
    assert replay.previous_access("jiffies_64", 8, reads=False).step == listed[-1]


def test_processes_and_their_calls(replay, calls):
    cat = next(process for process in replay.processes() if process.program == "/bin/cat")
    assert (cat.arguments, cat.exit_status) == (["/bin/cat", "/tmp/note", "/missing"], 1)
    assert [execution.program for execution in cat.executions] == ["/bin/cat"]
    opens = list(replay.syscalls(name=["open", "openat"], pid=cat.pid))
    assert [call.error for call in opens if "/missing" in call.args] == ["ENOENT"]
    assert opens == [call for call in calls if call.name.startswith("open") and call.pid == cat.pid]
    short = replay.syscalls(stop=cat.step, name="write", buffer_bytes=4)
    assert "mark" in [call.args[1] for call in short]


def test_inputs_console_and_screen(replay):
    assert "serial" in {event.kind for event in replay.events()}
    assert list(replay.packets()) == []
    line = next(row for row in replay.output() if row.text.endswith("No such file or directory\r\n"))
    replay.seek(line.step + line.delays[-1])
    assert replay.console().endswith("No such file or directory")
    replay.step()
    assert replay.console().endswith("No such file or directory\n")
    assert replay.screenshot().startswith(b"\x89PNG")


def test_a_refused_question_raises(replay):
    with pytest.raises(retake.CommandError, match=f"from.* {replay.first} to.* {replay.last}"):
        next(replay.trace(replay.last + 5))


def test_closing_ends_iterators_too(opened):
    with opened() as replay:
        trace = replay.trace()
        assert len(list(itertools.islice(trace, 3))) == 3
    for call in lambda: next(trace), replay.registers, lambda: next(replay.processes()):
        with pytest.raises(retake.Closed):
            call()
    replay.close()
