"""The manual's code runs as it is written, and so do the examples that test_sessions.py leaves."""

import re
import sys

from support import ROOT, example, run


def test_the_manual(server):
    code = "".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL))
    output = run(sys.executable, "-c", code.replace("http://analyst:secret@127.0.0.1:8880/", server.url))
    assert re.search(r"The name was put there at step \d+ by \w+\+0x", output)
    assert "['/bin/cat', '/proc/version']" in output


def test_record_a_shell():
    output = example("record-a-shell.py", "false.rr", "/bin/false 'a b'")
    assert re.search(r"\['/bin/false', 'a b'\] started at step \d+ and exited with 1", output)


def test_who_wrote_it(recording, server, scenario):
    output = example("who-wrote-it.py", recording, "/missing': No such", "--copies", 2)
    assert len(re.findall(r"written at step \d+ by `.*mov", output)) == 2
    assert (
        example("who-wrote-it.py", "--url", server.url, scenario["name"], "/missing': No such", "--copies", 2) == output
    )
