"""How long clients wait while one process takes over from another."""
import dataclasses
import time
from collections.abc import Iterator

from .figure import Figure, Series
from .lab import Lab, Result, flawless, result_of
from .servers import Edge, Service
from .wire import fixed_get

UPGRADES, INTERVAL, RATE = 5, 1.0, 500


def clients(lab: Lab, upgrades: int) -> Result:
    seconds = (UPGRADES + 1) * INTERVAL
    count = int(RATE * seconds)
    with Edge(lab, Service(upgradable=True)) as edge:
        load = lab.start_load(edge.target, "--rate", RATE, *fixed_get(lab), "--connections", count,
                              "--parallel", count, seconds=seconds)
        load.wait_for_log("ready")
        start = time.monotonic()
        for number in range(upgrades):
            time.sleep(max(0, start + (number + 0.5) * INTERVAL - time.monotonic()))
            edge.upgrade()
        return flawless(result_of(load))


def longest_wait(lab: Lab) -> Iterator[Figure]:
    for driver in ("af_xdp", "af_packet"):
        lab.options = dataclasses.replace(lab.options, driver=driver)
        quiet, upgraded = (clients(lab, count) for count in (0, UPGRADES))
        yield Figure("wire", f"Upgrades on {driver}: slowest connection and GET", "ms",
                     Series("quicedge", [1e3 * upgraded["slowest"]]), [Series("wanted", [200])],
                     at_most=1, details={"without upgrades": 1e3 * quiet["slowest"],
                                         "connections": upgraded["finished"]})
