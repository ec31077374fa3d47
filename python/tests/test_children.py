"""Machines and replays share nothing, and none outlives Python. conftest.py counts the children after each test."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import retake
from support import MEMORY_MIB, children, cli, is_alive, shell, wait_until


def test_two_machines_and_twenty_replays_in_one_process(resume):
    def record(name):
        machine = stack.enter_context(resume())
        with machine.record(f"{name}.rr"):
            shell(machine, f"name={name}; echo $name$name")
        return machine

    def explore(number):
        replay = stack.enter_context(retake.open(f"{names[number % 2]}.rr"))
        replay.seek(replay.last - number // 4)
        return replay

    names, descriptors = ["ada", "bob"], len(os.listdir("/proc/self/fd"))
    with contextlib.ExitStack() as stack:
        # All of them outlive the threads that start them.
        with ThreadPoolExecutor(4) as pool:
            machines = list(pool.map(record, names))
            replays = list(pool.map(explore, range(20)))
        for number, replay in enumerate(replays):
            assert replay.position.step == replay.last - number // 4
            assert [name for name in names if 2 * name in replay.console()] == [names[number % 2]]
            assert replay.registers() == replays[number ^ 2].registers()
        assert [shell(machine, "echo $name") for machine in machines] == ["ada\n", "bob\n"]
    assert len(os.listdir("/proc/self/fd")) == descriptors


@pytest.mark.parametrize("end", ["sys.exit()", "os.kill(os.getpid(), 9)"])
def test_no_child_outlives_python_and_its_record_is_complete(booted, recording, end, tmp_path):
    script = f"""
import os, sys, retake
machine, replay = retake.Machine(memory_mib={MEMORY_MIB}, paused=True), retake.open({str(recording)!r})
machine.start_record("run.rr")
trace = replay.trace()
print(next(trace).step, flush=True)
input()
{end}
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(
        [sys.executable, "-c", script], env={**os.environ, "TMPDIR": str(tmp_path)}, **pipes
    ) as python:
        assert python.stdout.readline()
        started = children(python.pid)
        python.communicate(b"\n")
    assert len(started) == 3
    wait_until(lambda: not any(map(is_alive, started)))
    assert json.loads(cli("info", "--json", "run.rr"))["complete"]


def test_what_is_dropped_is_closed(recording, resume):
    before = children()
    replay, machine = retake.open(recording), resume()
    next(replay.trace())
    assert len(children() - before) == 2
    del replay, machine
    assert children() == before


@pytest.mark.parametrize("by_ctrl_c", [False, True])
def test_a_cancelled_move_leaves_the_replay_where_it_was(machine, by_ctrl_c, monkeypatch):
    with machine.record("busy.rr"):
        shell(machine, "timeout 1 sh -c 'while :; do :; done'")
    Path("busy.rr.index").unlink(missing_ok=True)
    # On the interpreter, the move takes many times the second that was recorded.
    monkeypatch.setenv("RETAKE_ENGINE", "interpreter")
    with retake.open("busy.rr") as replay:
        here, registers = replay.step(100), replay.registers()
        timer = threading.Timer(0.2, (lambda: os.kill(os.getpid(), signal.SIGINT)) if by_ctrl_c else replay.cancel)
        with pytest.raises(KeyboardInterrupt if by_ctrl_c else retake.Cancelled):
            timer.start()
            replay.seek(replay.last)
        timer.join()
        assert (replay.position, replay.registers()) == (here, registers)


def test_a_long_temporary_folder_with_a_comma_works(recording, tmp_path, monkeypatch):
    folder = tmp_path / ("a,é " * 40)
    folder.mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    with retake.open(recording) as replay:
        assert replay.screenshot().startswith(b"\x89PNG")
    assert list(folder.iterdir()) == []


def test_a_bad_file_or_a_missing_program_is_named(monkeypatch):
    Path("text.rr").write_text("no recording " * 100)
    for name in "text.rr", "absent.rr":
        with pytest.raises(retake.ProgramFailed, match=name):
            retake.open(name)
    monkeypatch.setenv("RETAKE", "./absent")
    with pytest.raises(retake.ProgramNotFound, match="RETAKE is './absent'"):
        retake.Machine()
