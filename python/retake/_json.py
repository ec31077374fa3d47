"""JSON objects, as QMP and the Project Manager take them."""

from collections.abc import Mapping
from typing import Any

Json = dict[str, Any]


def given(members: Mapping[str, object]) -> Json:
    """The members that are not None."""
    return {name: value for name, value in members.items() if value is not None}
