import os
import subprocess
import sys
import time
from pathlib import Path
from urllib.parse import quote, urlsplit

ROOT = Path(__file__).resolve().parents[2]
PROMPT = " # "
MEMORY_MIB = 128
USER, PASSWORD = "analyst", "p@ss:w/rd é"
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


class Server:
    """`retake serve`, on a port of its own."""

    def __init__(self, data, *options, port=0):
        command = [os.environ["RETAKE"], "serve", "--port", str(port), "--data", data, *options]
        environment = {**os.environ, "RETAKE_CREDENTIALS": f"{USER}:{PASSWORD}"}
        self.process = subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
        self.bare_url = self.process.stdout.readline().strip()
        self.url = self.bare_url.replace("://", f"://{USER}:{quote(PASSWORD, safe='')}@")
        self.port = urlsplit(self.bare_url).port

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self.process:
            self.process.terminate()


def assert_shape(answer, shape):
    """Returns the answer, once it is seen to have the keys that its type promises."""
    assert answer.keys() >= shape.__required_keys__
    return answer
