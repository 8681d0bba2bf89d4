"""A running edge as its operator sees it: signals, privileges and the admin endpoint."""
import json
import pwd
import re
import signal
import socket
import subprocess
import threading
import time
from pathlib import Path

import pytest

from harness import PATIENCE, PEERS, QUICEDGE, ROOT, V1, V2, is_sanitized, wait_until
from harness.browser import Browser
from harness.clients import NAME

CONNECTION_REFUSED = 0x02


class Gate:
    """A backend's answer, held back until the test opens it."""

    def __init__(self):
        self.opened = threading.Event()

    def __call__(self, request):
        self.opened.wait(PATIENCE)
        return "late"


def test_a_reload_swaps_routes_versions_and_certificates_and_loses_no_request(
        start_edge, start_backend, client, authority):
    gate = Gate()
    backend = start_backend(gate)
    edge = start_edge(**backend.sections, versions={"acceptable": ["v1"]})
    waiting = client.start(edge, "--available-versions=v2,v1")
    backend.wait_for_request()

    assert edge.reload(route=[{"respond": {"body": "new"}}], pool=None, versions=None,
                       certificate=[authority.issue("new.test").table])
    fresh = client.get(edge, "--available-versions=v2,v1")
    assert (fresh.body, fresh.version) == (b"new", V2)
    assert [labels for name, labels, _ in edge.metrics() if name.startswith("certificate")] == [
        {"name": "new.test"}]
    gate.opened.set()
    assert (waiting.wait().body, waiting.version) == (b"late", V1)


@pytest.mark.threads
def test_a_new_secret_and_new_limits_keep_open_connections(start_edge, start_backend, client, tmp_path):
    gate = Gate()
    backend = start_backend(gate)
    edge = start_edge(**backend.sections, dataplane={"workers": 3})
    waiting = client.start(edge)
    backend.wait_for_request()
    (tmp_path / "secret").write_text("c3" * 32)
    assert edge.reload(cluster={"secret_file": "secret"}, admission={"retry": "always"})
    gate.opened.set()
    assert waiting.wait().body == b"late"
    assert client.get(edge).saw_retry and not waiting.saw_retry
    assert "c3c3" not in "".join(edge.admin(p).text for p in ("/metrics", "/status.json")) + edge.log


def test_a_bad_file_changes_nothing_and_a_key_that_needs_an_upgrade_is_named(start_edge, client):
    edge = start_edge()
    assert not edge.reload(route=[{"respond": {"body": "new"}}], versions={"prefer": "mine"})
    assert re.search(r"\.toml:\d+: error: versions.prefer", edge.log)
    assert not edge.reload(versions=None, access_log={"path": "/proc/access.log"})
    assert "/proc/access.log" in edge.log
    assert client.get(edge).body == b"ok"
    assert (edge.metric("reloads_total", result="failed"), edge.metric("last_reload_failed")) == (2, 1)

    assert edge.reload(access_log=None, dataplane={**edge.sections["dataplane"], "workers": 2})
    assert "dataplane.workers has changed, which needs an upgrade" in edge.log
    assert client.get(edge).body == b"new"
    assert edge.metric("last_reload_failed") == 0


def test_100_reloads_under_load_fail_no_request_and_leak_nothing(
        start_edge, start_backend, client, authority):
    backends = [start_backend(name) for name in "ab"]
    certificates = [authority.issue(NAME, kind=kind) for kind in ("ec", "rsa")]
    edge = start_edge(**backends[0].sections, dataplane={"workers": 2})
    fetches, sizes = [], []

    def reload(turn):
        if sum(fetch.process.poll() is None for fetch in fetches) < 2:
            fetches.append(client.start(edge, "--nstreams=200"))
        assert edge.reload(**backends[turn % 2].sections, certificate=[certificates[turn % 2].table])

    for _ in range(2):  # the first round brings the allocator to its working size
        for turn in range(100):
            reload(turn)
        assert all(fetch.wait().statuses == [200] * 200 for fetch in fetches)
        wait_until(lambda: edge.metric("connections") == 0, "the connections to end")
        sizes.append(edge.resident_bytes)
    assert all(backend.requests for backend in backends) and len(fetches) >= 4
    assert edge.metric("reloads_total", result="done") == 200
    # A sanitizer holds freed memory back, and looks for leaks by itself.
    assert is_sanitized() or sizes[1] - sizes[0] < 1 << 20, sizes


@pytest.mark.threads
def test_sigterm_refuses_new_clients_and_exits_when_open_requests_end(
        start_edge, start_backend, client):
    gate = Gate()
    backend = start_backend(gate)
    edge = start_edge(**backend.sections, process={"drain_timeout": "1h"})
    waiting = client.start(edge, stay=True)
    backend.wait_for_request()
    assert edge.admin("/ready").status == 200
    goaway = re.compile(r"frm rx .* id=0x3 fin=0 offset=[1-9]")  # more on the control stream
    assert not goaway.search(waiting.log)

    edge.process.send_signal(signal.SIGTERM)
    edge.wait_for_notice("STOPPING=1")
    edge.process.wait_for_log("Draining")
    assert (edge.admin("/ready").status, edge.admin("/ready").text) == (503, "draining\n")
    assert client.get(edge).close_code == CONNECTION_REFUSED
    wait_until(lambda: goaway.search(waiting.log), "GOAWAY")
    assert edge.process.poll() is None

    gate.opened.set()
    assert edge.process.wait(PATIENCE) == 0
    assert (waiting.wait().body, waiting.close_code) == (b"late", 0x100)


def test_a_request_that_outlasts_the_deadline_is_closed(start_edge, start_backend, client):
    backend = start_backend(Gate())
    edge = start_edge(**backend.sections, process={"drain_timeout": "200ms"})
    waiting = client.start(edge)
    backend.wait_for_request()
    edge.process.send_signal(signal.SIGTERM)
    assert edge.process.wait(10) == 0
    assert waiting.wait().status is None and waiting.close_code is not None


def test_the_systemd_watchdog_is_notified(start_edge):
    edge = start_edge(env={"WATCHDOG_USEC": "100000"})
    for _ in range(3):
        assert edge.wait_for_notice("WATCHDOG=1") == ["WATCHDOG=1"]


@pytest.mark.unsanitized("TSan has a thread of its own")
@pytest.mark.parametrize("driver, user", [
    ("af_packet", None), ("af_packet", "nobody"), ("af_xdp", "nobody"), ("tap", "nobody")])
def test_no_thread_keeps_its_privileges(start_edge, client, driver, user):
    edge = start_edge(dataplane={"driver": driver}, process={"user": user})
    assert client.get(edge).body == b"ok"
    uid = str(pwd.getpwnam(user or "root").pw_uid)
    open_any_file = 1 << 1
    for thread in Path(f"/proc/{edge.process.pid}/task").iterdir():
        status = dict(line.split(":\t") for line in (thread / "status").read_text().splitlines())
        assert status["Uid"].split() == [uid] * 4 and status["NoNewPrivs"] == "1"
        assert int(status["CapPrm"], 16) == (0 if user else open_any_file)
        assert int(status["CapBnd"], 16) == 0


@pytest.mark.parametrize("sections, fix", [
    ({"dataplane": {"device": "absent0"}}, "absent0"),
    ({"process": {"user": "no-such-user"}}, "process.user"),
    ({"admin": {"address": "198.51.100.1:9464"}}, "admin.address")])
def test_a_start_that_fails_says_why_in_one_line(make_edge, sections, fix):
    edge = make_edge(**sections)
    done = edge.host.run(QUICEDGE, "run", "-c", edge.file, check=False)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and fix in line


def test_ready_follows_the_link(start_edge, network):
    edge = start_edge()
    network.client.ip(f"link set {edge.host.port} down")
    wait_until(lambda: edge.admin("/ready").text == "link_down\n", "the link to go down")
    network.client.ip(f"link set {edge.host.port} up")
    wait_until(lambda: edge.admin("/ready").status == 200, "the link to come back")


@pytest.mark.unsanitized("it measures CPU time")
def test_an_idle_edge_uses_under_2_percent_of_a_core(start_edge):
    def cpu_seconds():
        tasks = Path(f"/proc/{edge.process.pid}/task").glob("*/schedstat")
        return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9

    def wake_ups():
        return int(re.search(r"^voluntary_ctxt_switches:\s*(\d+)", worker.read_text(), re.MULTILINE)[1])
    edge = start_edge()
    (worker,) = [task / "status" for task in Path(f"/proc/{edge.process.pid}/task").iterdir()
                 if (task / "comm").read_text() == "worker-0\n"]
    before, woken, start = cpu_seconds(), wake_ups(), time.monotonic()
    # A worker that spins never sleeps, so the CPU time that it uses ends the wait.
    wait_until(lambda: wake_ups() >= woken + 8 or cpu_seconds() > before + 1, "8 wake-ups")
    assert 0 < cpu_seconds() - before < 0.02 * (time.monotonic() - start)


def test_promtool_passes_the_metrics_and_no_client_adds_a_label(start_edge, start_backend, client):
    edge = start_edge(**start_backend().sections)
    client.get(edge)  # a route and a server have their series from their first request on
    series = [sample[:2] for sample in edge.metrics()]
    client.get(edge, "/odd", "--http-method=ODD", name="odd.test")
    client.get(edge, "--version=0x1a2a3a4a", "--preferred-versions=v1")
    assert [sample[:2] for sample in edge.metrics()] == series

    text = edge.admin("/metrics").text
    assert all(line.startswith(("quicedge_", "# ")) for line in text.splitlines())
    done = subprocess.run([PEERS / "promtool/usr/bin/promtool", "check", "metrics"], input=text,
                          capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_the_admin_endpoint_is_read_only_and_outlasts_bad_clients(start_edge):
    def connect():
        connection = edge.host.socket(kind=socket.SOCK_STREAM)
        connection.connect(("127.0.0.1", edge.admin_port))
        return connection
    edge = start_edge()
    idle = [connect() for _ in range(100)]
    for request in (b"\x16\x03\x01\x02\x00\r\n\r\n", b"GET /" + b"a" * 100_000):
        with connect() as connection:
            connection.sendall(request)
            assert connection.recv(100).startswith(b"HTTP/1.1 400")
    assert [edge.admin(path, method).status for method, path in [
        ("GET", "/ready?x"), ("HEAD", "/status"), ("POST", "/status"), ("GET", "/../etc/passwd")
    ]] == [200, 200, 405, 404]
    assert idle[0].recv(1) == b""


@pytest.fixture
def busy_edge(start_edge, start_backend, client):
    """It has served 7 requests on a connection that switched to v2, and one backend is down."""
    pool = {"servers": [start_backend().endpoint, "127.0.0.1:1"],
            "health_check": {"interval": "20ms"}}
    edge = start_edge(route=[{"pool": "<i>web"}], pool={"<i>web": pool})
    wait_until(lambda: edge.metric("backend_up") == 1, "the health check")
    assert client.get(edge, "--nstreams=7", "--available-versions=v2,v1").statuses == [200] * 7
    return edge


def test_status_shows_the_same_in_a_terminal(busy_edge):
    run = busy_edge.host.run
    status = json.loads(run(QUICEDGE, "status", "--json", "-c", busy_edge.file).stdout)
    assert (status["state"], status["totals"]["requests"]) == ("ready", 7)
    assert status["totals"]["bytes_received"] > 1200
    text = run(QUICEDGE, "status", f"127.0.0.1:{busy_edge.admin_port}").stdout
    for line in (r"requests +0 +7", r"v1 -> v2 +1", r"<i>web 127.0.0.1:1 +DOWN", r"example.test +6"):
        assert re.search(f"^{line}", text, re.MULTILINE), text

    done = run(QUICEDGE, "status", "127.0.0.1:1", check=False)
    assert done.returncode == 1 and "is quicedge running" in done.stderr


def test_a_browser_reads_live_numbers_off_the_status_page(busy_edge, client):
    page = Browser(busy_edge.host, f"http://127.0.0.1:{busy_edge.admin_port}/status")
    page.wait_for_text("#requests .total", "^7 total")
    page.wait_for_text("#mix", r"v1 → v2\s+100.0%\s+1")
    page.wait_for_text("#backends", r"(?s)<i>web\s.*127.0.0.1:1\s+. down")

    client.get(busy_edge, "--nstreams=5")
    page.wait_for_text("#requests .total", "^12 total")
    page.wait_for_text("#requests footer", "peak (?!0\\s)")
    assert busy_edge.stop() == 0
    page.wait_for_text("#state", "unreachable")


def test_the_manual_names_only_metrics_that_exist(busy_edge):
    manual = (ROOT / "docs/operations.md").read_text()
    samples = busy_edge.metrics()
    assert set(re.findall(r"quicedge_([a-z]\w+)", manual)) <= {name for name, _, _ in samples}
