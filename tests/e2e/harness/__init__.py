"""What the end-to-end tests stand on. The fixtures are in ../conftest.py."""
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

ROOT = Path(__file__).resolve().parents[3]
BUILD = Path(os.environ.get("QUICEDGE_BUILD", ROOT / "build")).resolve()
QUICEDGE = BUILD / "quicedge"
PEERS = ROOT / "build" / "peers"

V1 = 0x00000001
V2 = 0x6B3343CF

# Long, because it only ever ends a test that has failed.
PATIENCE = 30

T = TypeVar("T")


def wait_until(condition: Callable[[], T], what: str = "the condition", timeout: float = PATIENCE) -> T:
    """Returns the first true value of condition()."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout} s for {what}")
        time.sleep(0.01)
    return value
