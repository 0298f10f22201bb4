"""Waiting on conditions, with a deadline."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

# Generous: it costs nothing when a test passes, and the machine may be compiling.
DEADLINE = 60.0


def wait_for(condition: Callable[[], T | None], what: str = "", timeout: float = DEADLINE) -> T:
    """Poll until `condition` gives something true, and return that.

    An XML element counts as true even without children. A failed `assert` inside the
    condition means "not yet", and is reported if time runs out.
    """
    deadline = time.monotonic() + timeout
    pause = 0.005
    while True:
        last: object
        try:
            last = value = condition()
            if value is not None and (hasattr(value, "tag") or value):
                return value
        except AssertionError as error:
            last = error
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what or condition}; last saw {last!r}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.1)
