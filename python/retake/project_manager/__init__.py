"""The client of `retake serve`."""

from ._client import ProjectManager
from ._view import Connection
from .errors import (
    ApiError,
    Busy,
    Conflict,
    ConnectionFailed,
    Duplicate,
    Forbidden,
    Invalid,
    NotFound,
    NotReady,
    ServerError,
    TooLarge,
    Unauthorized,
    WaitTimeout,
)

__all__ = [
    "ApiError",
    "Busy",
    "Conflict",
    "Connection",
    "ConnectionFailed",
    "Duplicate",
    "Forbidden",
    "Invalid",
    "NotFound",
    "NotReady",
    "ProjectManager",
    "ServerError",
    "TooLarge",
    "Unauthorized",
    "WaitTimeout",
]
