"""`quicedge run --upgrade`: a new process takes over, and no client notices."""
import contextlib
import hashlib
import json
import os
import queue
import random
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import PATIENCE, QUICEDGE, quic, wait_until
from harness.edge import endpoint, one_pool
from harness.frames import Frame, MemifPeer, answers, unknown_version
from harness.h3 import Frames
from harness.origin import Origin
from harness.relay import Relay
from harness.passthrough import ECHO, Echo, Servers, pool, ready

DRIVERS = ["af_packet", "af_xdp", "tap"]


class Held:
    """A connection with a request in progress, which keeps its process from exiting."""

    def __init__(self, client, server, origin):
        self.connection = Frames(client, server)
        self.stream = self.connection.open("GET", "/held").end()
        self.peer = origin.accept().send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
        self.sent = b""
        self.check()

    def check(self):
        piece = os.urandom(3000)
        self.sent += piece
        self.peer.send(b"%x\r\n%s\r\n" % (len(piece), piece))
        assert self.stream.wait(lambda: len(self.stream.body) == len(self.sent)).body == self.sent

    def finish(self):
        self.check()
        self.peer.send("0\r\n\r\n")
        assert self.stream.wait().complete


def holding(origin, *routes, **pools):
    """Sections that send /held to the origin, and answer "ok" to all else."""
    return {"route": [{"path_prefix": "/held", "pool": "held"}, {"respond": {"body": "ok"}}, *routes],
            "pool": {"held": {"servers": [origin.endpoint]}, **pools}}


def passed_through(network, certificate, forward="nat"):
    """The route and the pool for an echo server."""
    servers = Servers(network, certificate)
    direct = forward == "dsr"
    servers.echo(servers.host(21, direct), network.EDGE if direct else "192.0.2.21", "echo")
    return {"hosts": [ECHO], "pool": "echo"}, pool("192.0.2.21:443", forward=forward)


@pytest.mark.parametrize("driver", ["af_packet", "af_xdp"])
@pytest.mark.long
def test_twenty_upgrades_under_load_lose_and_refuse_nothing(driver, start_edge, start_backend, origin,
                                                            network, client, certificate):
    piece = random.Random(1).randbytes(16 << 10)
    pieces = threading.Semaphore(0)

    def download():
        for _ in range(21 * 8):
            assert pieces.acquire(timeout=4 * PATIENCE)
            yield piece

    backend = start_backend(lambda request: (
        (200, {"Content-Length": 21 * 8 * len(piece)}, download()) if request.method == "GET"
        else hashlib.sha256(request.body).hexdigest()))
    route, echo_pool = passed_through(network, certificate)
    edge = ready(start_edge(control=True, dataplane={"driver": driver}, **holding(
        origin, route, {"path_prefix": "/bulk", "pool": "bulk"}, echo=echo_pool,
        bulk={"servers": [backend.endpoint]})), 3)

    fetch = client.start(edge, "--quiet", "/bulk", "--timeout=60s")
    backend.wait_for_request("/bulk")
    upload = Frames(client, edge).open("PUT", "/bulk")
    websocket = Frames(client, edge).open("CONNECT", "/held", ("sec-websocket-version", "13"),
                                          protocol="websocket")
    peer = origin.accept().agree_to_websocket()
    edge.wait_for_metric("http_requests_active", 3)  # a request that follows GOAWAY is refused
    echoes = [Echo(client, edge, ECHO)]
    finished = threading.Event()

    def visit():
        count = 0
        while not finished.is_set():
            page = client.get(edge)
            assert page.body == b"ok", page.log
            page.discard()
            count += 1
        return count

    def exchange(number):
        upload.send(piece)
        pieces.release(8)
        websocket.send(b"ping")
        assert peer.file.read(4) == b"ping"
        peer.send(b"pong")
        assert websocket.wait(lambda: len(websocket.body) == 4 * number + 4).reset_code is None
        assert all(echo.say("hi") == ["echo:hi"] for echo in echoes)

    with ThreadPoolExecutor() as threads:
        visitor = threads.submit(visit)
        try:
            exchange(0)
            for number in range(1, 21):
                echoes = [echoes[0], *echoes[1:][-2:], Echo(client, edge, ECHO)]
                edge.upgrade()
                exchange(number)
        finally:
            finished.set()
        assert visitor.result() > 0

    assert edge.old[0].poll() is None
    assert upload.end().wait().reset_code is None
    assert upload.body.decode() == hashlib.sha256(21 * piece).hexdigest()
    assert fetch.wait().body == 21 * 8 * piece
    websocket.end()
    peer.close()
    assert [process.wait(2 * PATIENCE) for process in edge.old] == [0] * 20
    wait_until(lambda: edge.metric("old_processes") == 0, "the old processes to be forgotten")
    assert not any("failed" in process.log or "slower" in process.log for process in edge.old)


@pytest.mark.threads
@pytest.mark.parametrize("driver", DRIVERS)
def test_old_connections_survive_a_rebinding_and_other_workers_listeners_and_secrets(
        driver, make_edge, network, client, secret_file):
    origin = Origin(network.client if driver == "tap" else network.host)
    edge = make_edge(control=True, dataplane={"driver": driver}, **holding(origin)).start()
    workers = 1 if driver == "af_xdp" else 3
    with Relay(network, edge) as relay:
        first = Held(client, relay, origin)
        edge.upgrade(dataplane={**edge.sections["dataplane"], "workers": workers},
                     cluster={"secret_file": secret_file("a"), "server_id": 7})
        second = Held(client, edge, origin)
        edge.upgrade(listener=[{"address": endpoint(edge.address, 8443)}])
        assert edge.metric("old_processes") == 2
        relay.rebind()
        first.connection.open().reset()  # so that the client sends from its new port
        first.finish()
        assert edge.old[0].wait(PATIENCE) == 0
    assert client.get(edge).close_code == 2  # the removed listener refuses new connections
    second.finish()
    assert edge.old[1].wait(PATIENCE) == 0

    def is_released():
        before = edge.metric("version_negotiations_total")
        with network.client.socket() as sender:
            for port in (443, 8443):
                sender.sendto(unknown_version(), (edge.address, port))
            return sender.recvfrom(2048)[1][1] == 8443 and edge.metric(
                "version_negotiations_total") == before + 1
    wait_until(is_released, "the removed listener to be released")
    edge.port = 8443
    assert client.get(edge).body == b"ok"
    origin.close()


def test_the_driver_can_change_on_an_address_of_the_hosts(start_edge, network, client):
    host = network.add_host(network.EDGE, network.EDGE6)
    origin = Origin(host)
    edge = start_edge(host=host, control=True, **holding(origin))
    held = [Held(client, edge, origin)]
    for driver in ("af_xdp", "af_packet", "af_xdp"):
        edge.upgrade(dataplane={"driver": driver, "device": "eth0"})
        held.append(Held(client, edge, origin))
    for each in held:
        each.finish()
    assert "slower" not in edge.log
    assert host.run("nstat", "-asz", "IcmpOutDestUnreachs").stdout.split()[-2] == "0"
    origin.close()


def test_after_an_upgrade_frames_bypass_the_kernel_again(start_edge, client, origin):
    edge = start_edge(control=True, dataplane={"driver": "af_xdp"}, **holding(origin))
    held = Held(client, edge, origin)
    edge.upgrade()
    before = edge.metric("device_frames_total", direction="receive")
    held.finish()
    assert edge.metric("device_frames_total", direction="receive") > before
    assert edge.metric("old_process_frames_total", direction="receive") > 0


@pytest.mark.parametrize("forward", ["nat", "dsr"])
@pytest.mark.long
def test_flows_move_to_other_workers_and_outlast_their_pool(forward, start_edge, network, client,
                                                            certificate, tmp_path):
    route, echo_pool = passed_through(network, certificate, forward)
    log = tmp_path / "connections.log"
    edge = ready(start_edge(control=True, dataplane={"workers": 2}, route=[route],
                            pool={"echo": echo_pool}, connection_log={"path": log}))
    echoes = [Echo(client, edge, ECHO) for _ in range(8)]
    for changes in ({}, {"dataplane": {**edge.sections["dataplane"], "workers": 3}},
                    {"route": [{"respond": {}}], "pool": None}, {}):
        assert all(echo.say("hi") == ["echo:hi"] for echo in echoes)
        edge.upgrade(**changes)
        assert edge.old[-1].wait(PATIENCE) == 0
    assert all(echo.say("hi") == ["echo:hi"] for echo in echoes)
    assert (edge.metric("flows"), edge.metric("opened_flows_total")) == (8, 0)
    assert log.read_text() == "" and edge.stop() == 0
    assert [json.loads(line)["sni"] for line in log.read_text().splitlines()] == [ECHO] * 8


class Paused(Relay):
    """Holds back the client's datagrams, from the one with this number on, until resume()."""

    def __init__(self, network, server, first):
        super().__init__(network, server)
        self.first, self.held, self.lock = first, [], threading.Lock()

    def up(self, datagram):
        with self.lock:
            if self.held is not None and len(self.sent) > self.first:
                self.held.append(datagram)
            else:
                super().up(datagram)

    def resume(self):
        with self.lock:
            for datagram in self.held:
                super().up(datagram)
            self.held = None


@pytest.mark.parametrize("retry", ["auto", "always"])
def test_a_handshake_in_progress_succeeds(retry, start_edge, network, client):
    edge = start_edge(control=True, admission={"retry": retry})
    with Paused(network, edge, first=1) as relay:
        fetch = client.start(relay)
        wait_until(lambda: relay.held, "the client's second datagram")
        edge.upgrade()
        relay.resume()
        assert fetch.wait().body == b"ok"
    assert edge.metric("handshakes_total") == (retry == "always")


def test_the_halves_of_a_client_hello_may_reach_different_processes(start_edge, network):
    edge = start_edge(control=True, dataplane={"workers": 2})
    hello, caller = quic.client_hello(), quic.Caller(network.client, edge)
    caller.socket.send(quic.initial(quic.crypto_frame(hello, 0, 100)))
    edge.wait_for_metric("first_flights")
    edge.upgrade(dataplane={**edge.sections["dataplane"], "workers": 3})
    caller.ask(quic.initial(quic.crypto_frame(hello, 100), number=1))
    assert edge.metric("half_open_connections") == 1


def test_health_tickets_and_the_replay_filter_are_handed_over(start_edge, start_backend, network,
                                                              client, tmp_path):
    memory = f"--session-file={tmp_path}/session", f"--tp-file={tmp_path}/tp", "--wait-for-ticket"
    good, drained, sick = start_backend(), start_backend(), start_backend((500, {}, ""))
    edge = start_edge(control=True, tls={"early_data": True}, **one_pool(
        good.endpoint, drained.endpoint, sick.endpoint, health_check={"path": "/up", "interval": "1h"}))
    wait_until(lambda: edge.metric("backend_up") == 2, "the first checks")
    assert edge.command("server", "drain", "web", drained.endpoint).returncode == 0
    client.get(edge, *memory)
    with Relay(network, edge) as relay:
        assert client.get(relay, *memory, "/once").body == b"hello"

    sick.answer = "well again, but one check is too few to say so"
    edge.upgrade()
    assert {row["server"]: (row["up"], row["drained"]) for row in edge.status()["backends"]} == {
        good.endpoint: (True, False), drained.endpoint: (True, True), sick.endpoint: (False, False)}
    quic.Caller(network.client, edge).ask(relay.sent[0])
    edge.wait_for_metric("early_data_total", result="replayed")
    assert client.get(edge, *memory).body == b"hello"
    assert edge.metric("early_data_total", result="accepted") == 1
    assert [request.path for request in good.requests].count("/once") == 1


def begin_upgrade(control, *steps):
    """Plays a new process that gets so far. Returns its sockets."""
    channel = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    channel.connect(str(control))
    channel.settimeout(PATIENCE)
    channel.send(b'{"type":"upgrade"}')
    while json.loads(channel.recv(1 << 16))["type"] != "end":
        pass
    near, far = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    for step in steps:
        socket.send_fds(channel, [json.dumps(step).encode()], [far.fileno()])
        assert json.loads(channel.recv(1 << 16))["type"] == "state"
    return channel, near, far


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.long
def test_the_old_process_goes_on_serving_wherever_the_new_one_fails(driver, make_edge, network, client):
    origin = Origin(network.client if driver == "tap" else network.host)
    edge = make_edge(control=True, dataplane={"driver": driver}, **holding(origin)).start()
    held, good = Held(client, edge, origin), dict(edge.sections)

    def is_serving(failures):
        edge.wait_for_metric("failed_upgrades_total", failures)
        held.check()
        return client.get(edge).body == b"ok" and edge.admin("/ready").status == 200

    for status, failures, changes in (
            (2, 0, {"route": [{"pool": "missing"}]}),
            (1, 1, {"admin": {"address": "203.0.113.1:9464"}}),
            (1, 2, {"process": {**good["process"], "user": "no-such-user"}})):
        edge.configure(**{**good, **changes})
        assert edge.command("run", "--upgrade").returncode == status and is_serving(failures)
    edge.configure(**good)

    for failures, (how, status) in enumerate((("early", 0), ("late", 0), ("hang", -signal.SIGKILL)), 3):
        impostor = subprocess.run([sys.executable, "-B", __file__, edge.control, how], timeout=PATIENCE)
        assert impostor.returncode == status and is_serving(failures)

    edge.upgrade()
    held.finish()
    origin.close()


def test_memif_is_opened_again_by_whichever_process_ends_up_serving(start_edge, tmp_path):
    path = tmp_path / "memif"
    edge = start_edge(control=True, dataplane={"driver": "memif", "device": path})

    def is_answered():
        with contextlib.closing(MemifPeer(path)) as peer:
            frame = Frame("192.0.2.77", edge.address)
            peer.send(frame.arp(1))
            frame.to_mac = peer.receive()[6:12]
            peer.send(frame)
            return answers(peer.receive()[42:])

    for each in begin_upgrade(edge.control, {"type": "switch", "exclusive": True}):
        each.close()
    edge.wait_for_metric("failed_upgrades_total")
    assert is_answered()
    edge.upgrade()
    assert is_answered() and edge.old[0].wait(PATIENCE) == 0


def test_upgrades_that_begin_together_take_turns(start_edge, origin, client):
    edge = start_edge(control=True, **holding(origin))
    held = Held(client, edge, origin)
    rivals = [edge.host.start(QUICEDGE, "run", "--upgrade", "-c", edge.file) for _ in range(3)]
    for rival in rivals:
        rival.wait_for_log("Ready")
    held.finish()
    assert edge.process.wait(PATIENCE) == 0
    wait_until(lambda: [rival.poll() for rival in rivals].count(0) == 2, "two more to exit")
    assert client.get(edge).body == b"ok"


def test_an_old_process_ends_at_its_timeout_or_with_the_new_one(start_edge, origin, client):
    edge = start_edge(**holding(origin), control=True, process={"upgrade_drain_timeout": "100ms"})
    Held(client, edge, origin)
    edge.upgrade(process={"control_socket": edge.control})
    assert edge.old[0].wait(PATIENCE) == 0 and "still open: 1" in edge.old[0].log
    Held(client, edge, origin)
    edge.upgrade()
    edge.process.stop(signal.SIGKILL)
    assert edge.old[1].wait(PATIENCE) == 1 and "has the device has exited" in edge.old[1].log


def test_a_shutdown_waits_for_the_old_processes(start_edge, origin, client):
    edge = start_edge(control=True, **holding(origin))
    held = Held(client, edge, origin)
    edge.upgrade()
    edge.process.terminate()
    edge.process.wait_for_log("Draining")
    held.finish()
    assert (edge.old[0].wait(PATIENCE), edge.process.wait(PATIENCE)) == (0, 0)


def test_a_stop_closes_the_old_processes_connections_too(start_edge, origin, client):
    edge = start_edge(control=True, **holding(origin))
    held = Held(client, edge, origin)
    edge.upgrade()
    assert (edge.stop(), edge.old[0].wait(PATIENCE)) == (0, 0)
    assert "0x100" in held.stream.wait().reset_code  # H3_NO_ERROR


def test_a_reload_during_an_upgrade_is_left_to_the_new_process(start_edge):
    edge = start_edge(control=True)
    channel, near, far = begin_upgrade(edge.control, {"type": "switch", "exclusive": True})
    edge.process.send_signal(signal.SIGHUP)
    wait_until(lambda: int(edge.process_status("ShdPnd"), 16) == 0, "the signal to be taken")
    channel.send(b'{"type":"serving"}')
    assert json.loads(channel.recv(4096)) == {"type": "released", "reload": True}
    assert edge.process.wait(PATIENCE) == 0


def test_neighbours_learn_of_another_device_at_once(start_edge, network, client):
    network.client.ip(f"link add spare type veth peer name eth1 netns {network.host.name}",
                      "link set spare gso_max_segs 1 master eth0 up")
    network.host.ip("link set eth1 up")
    wait_until(lambda: "state forwarding" in network.client.run(
        "bridge", "link", "show", "dev", "spare").stdout, "the link")
    edge = start_edge(control=True)
    addresses = edge.address, edge.address6
    assert all(client.get(edge, address=address).status == 200 for address in addresses)
    edge.upgrade(dataplane={"driver": "af_packet", "device": "eth1"})
    mac = network.host.run("cat", "/sys/class/net/eth1/address").stdout.strip()
    for address in addresses:
        wait_until(lambda: mac in network.client.run("ip", "neighbour", "show", address).stdout, mac, 4)
        assert client.get(edge, address=address).status == 200


def test_a_removed_source_address_stays_for_as_long_as_its_flows(start_edge, network, client,
                                                                 certificate):
    route, echo_pool = passed_through(network, certificate)
    edge = ready(start_edge(control=True, dataplane={"source_addresses": ["192.0.2.12"]}, route=[route],
                            pool={"echo": echo_pool}, process={"drain_timeout": "0"}))
    echo = Echo(client, edge, ECHO)
    assert echo.say("hi") == ["echo:hi"]
    edge.upgrade(dataplane={**edge.sections["dataplane"], "source_addresses": ["192.0.2.13"]})
    edge.process.wait_for_log("has exited")
    assert edge.command("reload").returncode == 0 and echo.say("hi") == ["echo:hi"]
    assert "Released" not in edge.log
    assert edge.reload(pool={"echo": {**echo_pool, "idle_timeout": "1s"}})
    edge.process.wait_for_log("Released the addresses")


def test_the_units_reload_command_upgrades_only_when_that_is_needed(start_edge, client, tmp_path):
    edge = start_edge(control=True, env={"INVOCATION_ID": "1"})
    stranger = edge.command("run", "--upgrade")
    assert stranger.returncode == 1 and "systemctl reload" in stranger.stderr

    def reload(program):
        command = edge.host.start(program, "reload", "--upgrade", "-c", edge.file, env=edge.environment)
        assert command.wait(PATIENCE) == 0, command.log
        return command.log

    assert "Reloaded" in reload(QUICEDGE)
    new = int(re.search(r"the new process is (\d+)", reload(shutil.copy(QUICEDGE, tmp_path)))[1])
    try:
        edge.wait_for_notice(f"MAINPID={new}")
        assert edge.process.wait(PATIENCE) == 0 and client.get(edge).body == b"ok"
    finally:
        os.kill(new, signal.SIGINT)
        state = Path(f"/proc/{new}/stat")

        def has_exited():
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                return ") Z " in state.read_text()
            return True
        wait_until(has_exited, "the new process to exit")


def test_chromium_stays_on_http3(start_edge, start_backend, client):
    # Nothing listens on TCP, so every answer has come over HTTP/3.
    page = """<script>(async () => { for (let failures = 0; ; ) {
                  try { await (await fetch(`/tick?${failures}`, {method: "POST", body: "x"})).text(); }
                  catch { failures++; }
              } })()</script>"""
    ticks, permits = queue.Queue(), threading.Semaphore(0)

    def answer(request):
        if request.path.startswith("/tick"):
            ticks.put(request.path)
            permits.acquire(timeout=2 * PATIENCE)
        return page

    edge = start_edge(control=True, **start_backend(answer).sections)
    client.chromium(edge, wait=False)
    # Each upgrade has one request in flight, and the next must go to the new process.
    for _ in range(5):
        assert ticks.get(timeout=2 * PATIENCE) == "/tick?0"
        edge.wait_for_metric("http_requests_active")
        edge.upgrade()
        edge.old[-1].wait_for_log("Finishing the open connections")
        permits.release()
    assert ticks.get(timeout=PATIENCE) == "/tick?0"
    assert [process.wait(PATIENCE) for process in edge.old] == [0] * 5


if __name__ == "__main__":  # a new process that exits before or during the switch, or hangs there
    control, how = sys.argv[1:]
    sockets = begin_upgrade(control, *[{"type": "switch", "exclusive": False}] * (how != "early"))
    if how == "hang":
        signal.pause()
