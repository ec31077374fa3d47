"""A replay of a file on this host."""

import json
import subprocess
import weakref
from collections.abc import Generator
from pathlib import Path
from typing import Any

from ._child import GRACE, Child, StrPath, options
from ._json import Json
from ._qmp import Driven
from .errors import refusal
from .replay import Replay

# The exit statuses of a question that could not be answered.
REFUSALS = (1, 2, 3)


class FileReplay(Replay):
    """One child holds the position, and each running iterator has another."""

    def __init__(self, file: StrPath, *, memory_budget: int | str | None = None) -> None:
        super().__init__()
        self.file = Path(file).absolute()
        self._driven = Driven(
            ["replay", str(self.file), "--paused", *options(memory_budget=memory_budget)], names_files=False
        )
        self._questions: set[Child] = set()
        self._finalizer = weakref.finalize(self, _close, self._driven, self._questions)

    def __repr__(self) -> str:
        return f"<Replay of {str(self.file)!r}>"

    def _call(self, command: str, arguments: Json) -> Any:
        return self._driven.call(f"retake-{command}", arguments)

    def cancel(self) -> None:
        self._driven.cancel()

    def _ask(self, question: str, given: Json) -> Generator[Json, None, None]:
        self._driven.check_open()
        child = Child([question, str(self.file), "--json", *options(**given)], stdout=subprocess.PIPE)
        self._questions.add(child)
        assert child.process.stdout
        try:
            with child.process.stdout as lines:
                for line in lines:
                    self._driven.check_open()
                    # A child that is killed can leave half a line.
                    if line.endswith(b"\n"):
                        yield json.loads(line)
            self._driven.check_open()
            if child.end(patience=GRACE) != 0:
                failure = child.failure()
                raise refusal(str(failure)) if failure.exit_status in REFUSALS else failure
        finally:
            self._questions.discard(child)
            child.end()

    def _describe(self) -> Json:
        (info,) = self._ask("info", {})
        del info["file"]
        return info

    def _screenshot(self) -> bytes:
        return self._driven.screenshot()

    def close(self) -> None:
        self._finalizer()


def _close(driven: Driven, questions: set[Child]) -> None:
    driven.close()
    for child in list(questions):
        if child.is_ours:
            child.end()
