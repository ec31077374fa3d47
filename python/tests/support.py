import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PROMPT = " # "
MEMORY_MIB = 128
# Only a test that is going to fail waits this long, in seconds.
PATIENCE = 240


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def children(pid="self"):
    return {int(child) for task in Path(f"/proc/{pid}/task").iterdir() for child in _children_of_thread(task)}


def _children_of_thread(task):
    try:
        return (task / "children").read_text().split()
    except (FileNotFoundError, ProcessLookupError):
        return []


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def run(*command, status=0, **options):
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, timeout=PATIENCE, **options)
    assert done.returncode == status, done.stderr
    return done.stderr if status else done.stdout


def cli(*words):
    return run(os.environ["RETAKE"], *words)


def example(name, *words, **options):
    return run(sys.executable, ROOT / "python/examples" / name, *words, **options)


def shell(machine, line):
    """What a line prints in the guest's shell."""
    machine.type(f"echo -n '<''<'; {line}; echo '>''>'\n")
    machine.wait_for("<<")
    output = machine.wait_for(">>")
    machine.wait_for(PROMPT)
    return output
