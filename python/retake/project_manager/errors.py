"""The Project Manager's refusals, a class for each kind."""

import json
from typing import Any

from ..errors import RetakeError, Timeout


class ConnectionFailed(RetakeError, ConnectionError):
    """The server could not be reached or trusted, or went away before it had answered."""


class ApiError(RetakeError):
    """`status` is the HTTP status, `code` the server's word for the kind, and `field` the argument at fault."""

    def __init__(self, message: str, status: int = 0, code: str | None = None, field: str | None = None) -> None:
        super().__init__(message)
        self.status, self.code, self.field = status, code, field


class Invalid(ApiError):
    """400: an argument has the wrong type or value."""


class Unauthorized(ApiError):
    """401: the credential is missing or wrong."""


class Forbidden(ApiError):
    """403: the server does not go by the URL's host name."""


class NotFound(ApiError):
    """404: nothing has that id or name."""


class WaitTimeout(ApiError, Timeout):
    """408: the text did not come in time."""


class Conflict(ApiError):
    """409: it is in use, or in the wrong state."""


class Duplicate(Conflict):
    """409: the name is taken."""


class NotReady(Conflict):
    """409: `replay_scenario` has not made it yet."""


class TooLarge(ApiError):
    """413: the request or the file is over the server's limit."""


class Busy(ApiError):
    """429: try again later."""


class ServerError(ApiError):
    """500 and above, a full disk included."""


_BY_CODE: dict[str | None, type[ApiError]] = {"duplicate": Duplicate, "not_ready": NotReady}
_BY_STATUS: dict[int, type[ApiError]] = {
    400: Invalid,
    401: Unauthorized,
    403: Forbidden,
    404: NotFound,
    408: WaitTimeout,
    409: Conflict,
    413: TooLarge,
    429: Busy,
}


def api_error(status: int, message: str, code: str | None = None, field: str | None = None, **_: Any) -> ApiError:
    kind = _BY_CODE.get(code) or _BY_STATUS.get(status, ServerError if status >= 500 else ApiError)
    return kind(message, status, code, field)


def of_response(status: int, reason: str, body: bytes) -> ApiError:
    try:
        return api_error(**json.loads(body)["error"])
    except (ValueError, LookupError, TypeError):
        # A proxy's, say.
        return api_error(status, f"HTTP {status} {reason!r}")
