"""Uses an installed retake as a newcomer would. The argument is where its program should be found."""

import os
import subprocess
import sys
import tempfile
import urllib.request
from importlib import metadata
from pathlib import Path
from urllib.parse import urlsplit

import retake
from retake.project_manager import ProjectManager

program, package = sys.argv[1], Path(retake.__file__).parent
assert retake.find_program() == program, retake.find_program()
assert package.is_relative_to(sys.prefix) and (package / "py.typed").exists(), package
(distribution,) = set(metadata.packages_distributions()["retake"])
version = subprocess.check_output([program, "--version"], text=True).split()[-1]
assert metadata.version(distribution) == version, f"{distribution} is not at version {version}"

subprocess.run([program, "demo"], check=True, stdin=subprocess.DEVNULL, timeout=600)
recording = Path(os.environ["XDG_DATA_HOME"], "retake/latest").resolve()
with retake.open(recording) as replay:
    end = replay.seek(replay.last)

with (
    tempfile.TemporaryDirectory() as data,
    subprocess.Popen([program, "serve", "--port", "0", "--data", data], stdout=subprocess.PIPE, text=True) as server,
):
    try:
        assert server.stdout
        url = server.stdout.readline().strip()
        browser = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with browser.open(f"http://127.0.0.1:{urlsplit(url).port}/") as page:
            assert b"<script" in page.read(), "the program lacks its web pages"
        pm = ProjectManager(url)
        pm.import_record(pm.create_scenario("demo")["id"], pm.upload_file(recording)["id"])
        with pm.connect("demo") as replay:
            assert replay.seek(replay.last) == end
    finally:
        server.terminate()
print(f"{distribution} {version} and {program} work")
