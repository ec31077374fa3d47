"""Starts retake (the release build, or the one that RETAKE names), and asks it about recordings."""

import json
import os
import subprocess
from pathlib import Path

RETAKE = os.path.abspath(os.environ.get("RETAKE", Path(__file__).parent.parent / "target/release/retake"))
SYSTEM = [RETAKE, "system-x86_64"]


def icount(mode: str, file: Path) -> list[str]:
    return ["-icount", f"shift=auto,rr={mode},rrfile={str(file).replace(',', ',,')}"]


def figure(file: Path, key: str) -> int:
    return int(json.loads(subprocess.check_output([RETAKE, "info", "--json", file]))[key])
