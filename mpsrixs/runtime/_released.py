"""The records that only earlier releases wrote. They open as plain attributes."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

# From the MPS backend of 0.1.0.
READERS: dict[str, Callable[..., Any]] = dict.fromkeys(["Launch", "Segment"], SimpleNamespace)
