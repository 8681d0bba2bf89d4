"""The real binary without descriptors, without memory, and under a wall clock that jumps."""
import contextlib
import resource
import socket
import sysconfig
import time
from email.utils import parsedate_to_datetime

import pytest

from harness import PATIENCE, wait_until
from harness.h3 import Frames, Requests

DAY = 86400

pytestmark = pytest.mark.unsanitized("that needs descriptors, memory and the clock for itself")


@contextlib.contextmanager
def limited(edge, kind, most):
    usual = resource.prlimit(edge.process.pid, kind)
    resource.prlimit(edge.process.pid, kind, (most, usual[1]))
    yield
    resource.prlimit(edge.process.pid, kind, usual)


def test_without_descriptors_each_part_counts_its_failures_and_then_works_again(
        start_edge, start_backend, network, client):
    backend = start_backend()
    log, rotated = network.folder / "access.log", network.folder / "rotated.log"
    edge = start_edge(
        access_log={"path": log},
        route=[{"pool": "web"}, {"path_prefix": "/own", "respond": {"status": 200, "body": "ok"}}],
        pool={"web": {"servers": [backend.endpoint], "health_check": {"interval": "10ms", "fall": 1}}})
    log.rename(rotated)

    def go_without():
        with edge.host.socket(socket.AF_INET, socket.SOCK_STREAM) as admin:
            admin.settimeout(PATIENCE)
            with limited(edge, resource.RLIMIT_NOFILE, 3):
                admin.connect(("127.0.0.1", edge.admin_port))
                admin.sendall(b"GET /ready HTTP/1.1\r\n\r\n")
                assert client.get(edge).status == 503
                assert client.get(edge, "/own").body == b"ok"
                assert not edge.reload()
            assert admin.recv(100).startswith(b"HTTP/1.1 200")
        return edge.metric("backend_checks_skipped_total") and edge.metric("admin_failures_total")

    wait_until(go_without, "a check and an admin client to meet the limit")
    assert edge.metric("proxy_failures_total", reason="no_resources") >= 1
    assert edge.metric("reloads_total", result="failed") >= 1
    assert edge.metric("backend_failures_total") == 0 and "is down" not in edge.log
    wait_until(lambda: '"no_resources"' in rotated.read_text(), "a line in the file that was open")

    assert edge.reload()
    assert client.get(edge, "/again").body == b"hello"
    wait_until(lambda: "/again" in log.read_text(), "a line in the new file")


def test_without_memory_requests_fail_and_are_counted_and_then_succeed_again(start_edge, start_backend,
                                                                             client):
    edge = start_edge(access_log={"path": "access.log"}, **start_backend(b"x" * 200_000).sections)
    h3 = Requests(client, edge)
    assert h3.load(1) == {"GET 200": 1}
    with limited(edge, resource.RLIMIT_DATA, 4096):  # it keeps what it has, and gets no more
        assert h3.load(256, parallel=128) != {"GET 200": 256}
        edge.reload()  # which may find room in what was freed
    assert (edge.metric("closed_connections_total", cause="memory") +
            edge.metric("proxy_failures_total", reason="no_resources")) > 0
    assert edge.reload()
    assert Requests(client, edge).load(256) == {"GET 200": 256}


@pytest.mark.parametrize("jump", [2 * DAY, -2 * DAY], ids=["forward", "back"])
def test_a_wall_clock_that_jumps_ends_no_connection_and_costs_only_older_tickets(
        start_edge, client, tmp_path, jump):
    offset = tmp_path / "offset"
    offset.write_text("+0")
    library = f"/usr/lib/{sysconfig.get_config_var('MULTIARCH')}/faketime/libfaketimeMT.so.1"
    edge = start_edge(
        env={"LD_PRELOAD": library, "FAKETIME_TIMESTAMP_FILE": str(offset), "FAKETIME_NO_CACHE": "1",
             "FAKETIME_DONT_FAKE_MONOTONIC": "1", "FAKETIME_FORCE_MONOTONIC_FIX": "0"},
        tls={"early_data": True}, admission={"retry": "always"})
    memory = f"--session-file={tmp_path}/session", f"--tp-file={tmp_path}/tp", "--wait-for-ticket"

    def visit():
        assert client.get(edge, *memory).body == b"ok"
        return edge.metric("resumptions_total"), edge.metric("early_data_total", result="accepted")

    assert [visit(), visit()] == [(0, 0), (1, 1)]
    connection = Frames(client, edge)
    assert connection.get().status == 200
    (tmp_path / "next").write_text(f"{jump:+}")
    (tmp_path / "next").replace(offset)

    shown = parsedate_to_datetime(connection.get().headers["date"]).timestamp()
    assert abs(shown - time.time() - jump) < DAY
    # After a step back, a flight that the replay filter has forgotten could seem fresh.
    assert [visit(), visit()] == [(1, 1), (2, 2 if jump > 0 else 1)]
    assert edge.metric("early_data_total", result="refused") == (1 if jump > 0 else 2)
    assert edge.admin("/ready").status == 200
