"""Starts retake's release build, and asks it about recordings."""

import json
import subprocess
from pathlib import Path

RETAKE = str(Path(__file__).resolve().parent.parent / "target/release/retake")
SYSTEM = [RETAKE, "system-x86_64"]


def icount(mode: str, file: Path) -> list[str]:
    return ["-icount", f"shift=auto,rr={mode},rrfile={str(file).replace(',', ',,')}"]


def figure(file: Path, key: str) -> int:
    return int(json.loads(subprocess.check_output([RETAKE, "info", "--json", file]))[key])
