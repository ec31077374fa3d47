"""A replay that the server holds."""

import contextlib
import weakref
from collections.abc import Callable, Generator
from typing import Any, TypeVar

from .._json import Json
from ..errors import Closed, RetakeError, refusal
from ..replay import Replay
from ._http import Http, route
from .errors import ApiError, Conflict, Invalid, NotFound

T = TypeVar("T")


class View(Replay):
    """It raises what a file's replay raises, and outlasts a restart of the server."""

    def __init__(self, http: Http, scenario_id: int) -> None:
        super().__init__()
        self._http, self._scenario_id = http, scenario_id
        self._open()

    def __repr__(self) -> str:
        return f"<Replay of scenario {self._scenario_id} at {self._http.url}>"

    def _open(self) -> None:
        view = self._http.call("POST", route("scenarios", self._scenario_id, "views"), {"step": self._step})
        self._route = route("views", view["id"])
        self._finalizer = weakref.finalize(self, _forget, self._http, self._route)

    def _check_open(self) -> None:
        if not self._finalizer.alive:
            raise Closed("it has been closed")

    def _request(self, send: Callable[[], T]) -> T:
        self._check_open()
        try:
            try:
                return send()
            except NotFound:
                forgotten = self._finalizer
                self._open()
                forgotten.detach()
                return send()
        except ApiError as error:
            raise _as_from_a_file(error) from None

    def _call(self, command: str, arguments: Json) -> Any:
        return self._request(lambda: self._http.call("POST", f"{self._route}/{command}", arguments))

    def _describe(self) -> Json:
        self._check_open()
        return dict(self._http.call("GET", route("scenarios", self._scenario_id))["record"]["info"])

    def _screenshot(self) -> bytes:
        return self._request(lambda: self._http.fetch(f"{self._route}/screen.png"))

    def _ask(self, question: str, options: Json) -> Generator[Json, None, None]:
        self._check_open()
        path = route("scenarios", self._scenario_id, "questions", question)
        try:
            with contextlib.closing(self._http.rows(path, options)) as rows:
                for row in rows:
                    self._check_open()
                    yield row
        except ApiError as error:
            raise _as_from_a_file(error) from None

    def cancel(self) -> None:
        with contextlib.suppress(NotFound):
            self._http.call("POST", f"{self._route}/cancel")

    def close(self) -> None:
        self._finalizer()


def _forget(http: Http, view: str) -> None:
    # A server that cannot be told forgets the view by itself.
    with contextlib.suppress(RetakeError):
        http.call("DELETE", view)


def _as_from_a_file(error: ApiError) -> RetakeError:
    return refusal(str(error)) if isinstance(error, Invalid | Conflict) else error


class Connection:
    """What `connect` gives: `server` is the replay, and so is the target of a `with`."""

    def __init__(self, server: Replay) -> None:
        self.server = server

    def close(self) -> None:
        self.server.close()

    def __enter__(self) -> Replay:
        return self.server

    def __exit__(self, *_: object) -> None:
        self.close()
