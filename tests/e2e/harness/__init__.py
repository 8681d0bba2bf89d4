"""The end-to-end test harness. The fixtures are in ../conftest.py."""
import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

ROOT = Path(__file__).resolve().parents[3]
BUILD = Path(os.environ.get("QUICEDGE_BUILD", ROOT / "build")).resolve()
QUICEDGE = BUILD / "quicedge"
LOAD = BUILD / "bench/load/load"
PEERS = ROOT / "build" / "peers"

V1 = 0x00000001
V2 = 0x6B3343CF

# Long, because it only ever ends a test that has failed.
PATIENCE = 30

T = TypeVar("T")


def build_option(name: str) -> object:
    options = json.loads((BUILD / "meson-info/intro-buildoptions.json").read_text())
    return next(option["value"] for option in options if option["name"] == name)


def is_sanitized() -> bool:
    return build_option("b_sanitize") not in ("none", [])


def wait_until(condition: Callable[[], T], what: str = "the condition", timeout: float = PATIENCE,
               pause: float = 0.01) -> T:
    """Returns the first true value of condition()."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout} s for {what}")
        time.sleep(pause)
    return value
