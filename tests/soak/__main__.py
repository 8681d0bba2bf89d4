"""Rounds of a flood, hostile clients, reloads, upgrades and a backend's death, under traffic."""
import contextlib
import itertools
import math
import os
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from tests.e2e.harness import wait_until
from tests.e2e.harness.clients import NAME
from tests.e2e.harness.h3 import Crowd, go_program
from tests.e2e.harness.network import Network

from .site import SINK, Site
from .traffic import users

MIB = 1 << 20
FLOODS = [("initial", NAME), ("incomplete", NAME), ("initial", SINK), ("unknown-version", NAME)]
# Each kind of flood meets an upgrade. The rest is for one process, so that a leak can show.
UPGRADE_ROUNDS = len(FLOODS)
# That process has had each kind twice by then, and each table has been as full as it will be.
WARM_UP_ROUNDS = UPGRADE_ROUNDS + 2 * len(FLOODS)
ALLOWED_GROWTH = 2 * MIB
# They take enough for the edge to return memory to the kernel when they leave. After fewer, malloc
# keeps each worker's highest peak so far, which looks like growth.
HOSTILE = 100
EMPTY_AT_REST = ["connections", "open_requests", "http_requests_active", "flows",
                 "connection_memory_bytes", "webtransport_sessions"]
SHOWN = ["handshakes_total", "resumptions_total", "retries_total", "version_negotiations_total",
         "key_updates_total", "migrations_total", "steered_packets_total", "opened_flows_total",
         "proxy_retries_total", "request_timeouts_total", "device_dropped_frames_total"]


class Soak:
    def __init__(self, network):
        self.site = site = Site(network)
        self.edge, self.users = site.edge, users(site)
        self.victims = itertools.cycle([site.origins[:1], [site.ngtcp2], site.origins, [site.caddy],
                                        site.origins[1:], [site.http3]])
        self.outages = []  # [host names, from, until]
        self.memory, self.descriptors, self.forged = [], [], 0
        self.hostile = 0
        self.descriptors_at_rest = self.edge.descriptors

    def check(self):
        status = self.edge.process.poll()
        assert status is None, f"the edge ended with status {status}:\n{self.edge.log[-4000:]}"
        for user in self.users:
            assert user.error is None, f"{user.name}: {user.error!r}"
            for outcome in user.outcomes:
                assert not outcome.failure or any(
                    user.host in hosts and start <= outcome.end and outcome.start <= end
                    for hosts, start, end in self.outages
                ), f"{user.name} failed while its backends were up: {outcome.failure}"

    def reload_for(self, seconds):
        for _ in range(seconds // 2):
            time.sleep(2)
            self.check()
            self.site.reload()

    def lowest_memory(self):
        """The edge returns memory within a second. Traffic then touches free pages again, and more of
        them as the heap ages, so a later reading would take free memory for a leak."""
        readings = []
        for _ in range(100):
            readings.append(self.edge.resident_bytes)
            time.sleep(0.02)
        return min(readings)

    def wait_for_service(self):
        since = time.monotonic()
        for user in self.users:
            wait_until(lambda: user.error or any(each.start > since and not each.failure
                                                 for each in user.outcomes[-20:]),
                       f"service to return for {user.name}", timeout=60, pause=0.1)

    def round(self, flood, upgrade):
        finish = self.site.start_flood(*flood)
        crowd = Crowd(self.site.client, self.edge, HOSTILE, "unread", "headers", "idle")
        if upgrade:
            time.sleep(1)
            self.site.upgrade()
        self.reload_for(4)
        self.forged += finish()
        self.hostile += crowd.wait()
        self.reload_for(4)
        crowd.close()
        self.memory.append(self.lowest_memory())

        victims = next(self.victims)
        outage = [victims[0].names, time.monotonic(), math.inf]
        self.outages.append(outage)
        for victim in victims:
            victim.kill()
        self.reload_for(4)
        for victim in victims:
            victim.start()
        self.site.wait_for_backends()
        self.wait_for_service()
        outage[2] = time.monotonic()

        self.reload_for(4)
        self.descriptors.append(self.edge.descriptors)

    def run(self, minutes):
        start = time.monotonic()
        for user in self.users:
            user.start()
        for number, flood in enumerate(itertools.cycle(FLOODS), 1):
            self.round(flood, upgrade=number <= UPGRADE_ROUNDS)
            if number == UPGRADE_ROUNDS:
                self.site.fill_log_queues()
            elapsed = time.monotonic() - start
            print(f"{elapsed:5.0f} s  round {number:3}  {self.memory[-1] / MIB:6.1f} MiB  "
                  f"{self.descriptors[-1]:3} descriptors  "
                  f"{sum(len(user.outcomes) for user in self.users):6} requests", flush=True)
            if elapsed > 60 * minutes and number > UPGRADE_ROUNDS + 1:
                break
        for user in self.users:
            user.done.set()
        for user in self.users:
            user.join()
        self.check()
        self.report()
        assert self.edge.metric("closed_connections_total", cause="prefix_buffers"), "none was shed"
        self.check_rest()
        self.check_memory()
        for process in self.edge.old:
            assert process.poll() == 0, f"an old process has not ended cleanly:\n{process.log[-4000:]}"
        for edge in (self.edge, self.site.tunnel_end):
            assert edge.stop() == 0, f"the edge did not stop cleanly:\n{edge.log[-4000:]}"

    def report(self):
        print(f"\n{'Client':26}{'Whole':>8}{'MiB checked':>13}{'Failed in an outage':>21}")
        for user in self.users:
            failed = sum(each.failure is not None for each in user.outcomes)
            print(f"{user.name:26}{len(user.outcomes) - failed:8}"
                  f"{sum(each.size for each in user.outcomes) / MIB:13.0f}{failed:21}")
        print(f"\n{len(self.outages)} outages, {self.forged} forged datagrams, "
              f"{self.hostile} hostile connections, {len(self.edge.old)} upgrades, and since the last: "
              f"{self.edge.metric('reloads_total', result='done'):.0f} reloads and "
              f"{self.edge.metric('reloads_total', result='failed'):.0f} refused")
        for name in SHOWN:
            print(f"  {name} {self.edge.metric(name):.0f}")

    def check_rest(self):
        for name in EMPTY_AT_REST:
            wait_until(lambda: self.edge.metric(name) == 0, f"{name} to fall to 0", 60, pause=0.5)
        wait_until(lambda: self.edge.descriptors <= self.descriptors_at_rest,
                   f"descriptors to fall to {self.descriptors_at_rest}")
        print(f"At rest, every table is empty, and descriptors are back at {self.descriptors_at_rest}.")

    def check_memory(self):
        warm = self.memory[WARM_UP_ROUNDS:]
        if len(warm) < 2 * len(FLOODS):
            print("Memory growth is not checked: that takes a run of about 7 minutes.")
            return
        # What is freed after the edge has returned memory stays resident, and varies by round.
        first, last = median(warm[:len(warm) // 2]), median(warm[len(warm) // 2:])
        print(f"Resident memory after the warm-up: {first / MIB:.1f} MiB in the first half, "
              f"{last / MIB:.1f} MiB in the second.")
        assert last - first < ALLOWED_GROWTH, "memory grew"


def main(minutes):
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    go_program("h3client")
    folder = Path(tempfile.mkdtemp(prefix="quicedge-soak."))
    with contextlib.closing(Network(folder)) as network:
        soak = Soak(network)
        try:
            soak.run(minutes)
        except (AssertionError, OSError, KeyboardInterrupt) as error:
            print(f"The soak failed: {str(error) or 'interrupted'}\nIts logs are in {folder}",
                  file=sys.stderr)
            return 1
        finally:
            for user in soak.users:
                user.done.set()
    shutil.rmtree(folder)
    times = os.times()
    print(f"The soak passed, on {sum(times[:4]) / 60:.1f} minutes of CPU time.")
    return 0


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1])))
