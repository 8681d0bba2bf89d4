"""Backends, paths and a host that do not behave as they should."""
import contextlib
import fcntl
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import PATIENCE, QUICEDGE, wait_until
from harness.edge import one_pool, with_mount
from harness.h3 import Frames
from harness.relay import Relay

OK = "HTTP/1.1 200 OK\r\n"
CHUNKED = OK + "Transfer-Encoding: chunked\r\n\r\n"
HELLO = "Content-Length: 5\r\n\r\nhello"


def test_sloppy_responses_whose_end_is_not_in_doubt_are_served(start_edge, client, origin):
    h3 = Frames(client, start_edge(**one_pool(origin.endpoint, keepalive_connections=0)))
    for response, headers in [
            (CHUNKED + "5   \r\nhello\r\n0 \r\n\r\n", {}),
            (CHUNKED + "5\nhello\n0\n\n", {}),
            (CHUNKED + '00000000000000000005\t; a = "b\r\nhello\r\n0\r\nA : b\r\n\r\n', {}),
            (OK + "X-Frame-Options : deny\r\n" + HELLO, {"x-frame-options": "deny"}),
            (OK + "A: b\x01c\x7f\r\n" + HELLO, {"a": "b c"}),
            (OK + "A: b\r\n " + "c" * 5000 + "\r\n" + HELLO, {"a": "b " + "c" * 5000}),
            (OK + "Bad Name: a\r\nno colon\r\nA:b\r\n" + HELLO, {"a": "b"}),
            (OK + "Connection: keep-alive; timeout=5\r\n" + HELLO, {}),
            (OK + "Content-Length : 5\r\n\r\nhello", {}),
            ("HTTP/1.1  200  \x01OK\r\n" + HELLO, {}),
            ("HTTP/2.0 200 OK\r\n" + HELLO, {}),
            ("HTTP/1.1\t200\tO\0K\r\n" + HELLO, {}),
            ("HTTP/1.1 200\n" + HELLO, {})]:
        stream = h3.open().end()
        origin.accept().send(response)
        assert (stream.wait().status, stream.body, stream.complete) == (200, b"hello", True), response
        assert {name: value for name, value in stream.fields
                if name not in ("date", "content-length")} == headers


def test_a_connection_whose_response_was_repaired_is_not_used_again(start_edge, client, origin):
    stream = Frames(client, start_edge(**one_pool(origin.endpoint))).open().end()
    peer = origin.accept().send(OK + "Content-Length : 5\r\n\r\nhello")
    assert (stream.wait().body, peer.read_to_close()) == (b"hello", b"")


@pytest.mark.parametrize("scheme", ["NTLM", "negotiate"])
def test_a_connection_that_has_signed_in_serves_only_its_own_client(start_edge, client, origin, scheme):
    edge = start_edge(**one_pool(origin.endpoint))
    owner, other = Frames(client, edge), Frames(client, edge)
    stream = owner.open("GET", "/", ("authorization", f"{scheme} TlRMTVNTUAAB")).end()
    signed_in = origin.accept().answer()
    assert stream.wait().complete

    stream = other.open().end()
    origin.accept().answer("anonymous")
    assert stream.wait().body == b"anonymous"
    stream = owner.open().end()
    signed_in.read_head().answer("private")
    assert stream.wait().body == b"private"


def test_a_client_cannot_push_out_anothers_signed_in_connection(start_edge, client, origin):
    edge = start_edge(**one_pool(origin.endpoint, keepalive_connections=2))
    owner, other, sign_in = Frames(client, edge), Frames(client, edge), ("authorization", "NTLM a")
    stream = owner.open("GET", "/", sign_in).end()
    signed_in = origin.accept().answer()
    assert stream.wait().complete
    streams = [other.open("GET", "/", sign_in).end() for _ in range(4)]
    for peer in [origin.accept() for _ in streams]:
        peer.answer()
    assert all(stream.wait().complete for stream in streams)
    stream = owner.open().end()
    signed_in.read_head().answer("private")
    assert stream.wait().body == b"private"


def test_a_server_that_gives_up_on_a_slow_client_is_not_blamed(start_edge, client, origin):
    edge = start_edge(**one_pool(origin.endpoint, eject_after=1))
    stream = Frames(client, edge).open("POST", "/", ("content-length", "10")).send("a")
    origin.accept().close()
    assert stream.wait().status == 502
    assert (edge.metric("backend_up"), edge.metric("backend_failures_total")) == (1, 0)


def test_a_response_may_wait_behind_another_for_longer_than_the_idle_timeout(
        start_edge, client, network, origin):
    def endless():
        while not done.is_set():
            first.send("10000\r\n" + "x" * 0x10000 + "\r\n")
        first.send("0\r\n\r\n")

    class Slow(Relay):
        def down(self, datagram):
            done.wait(0.001)
            super().down(datagram)

    done = threading.Event()
    edge = start_edge(**one_pool(origin.endpoint, idle_timeout="1s"))
    with Slow(network, edge) as relay, ThreadPoolExecutor() as pool:
        h3 = Frames(client, relay)
        long, first = h3.open().end(), origin.accept().send(CHUNKED)
        pool.submit(endless)
        try:
            wait_until(lambda: len(relay.received) > 100, "the first response to flow")
            queued, second = h3.open().end(), origin.accept()
            pool.submit(second.answer, "y" * 1_000_000)
            began = edge.metric("uptime_seconds")
            wait_until(lambda: edge.metric("uptime_seconds") > began + 2.5, "the timeout to pass")
        finally:
            done.set()
        assert len(queued.wait().body) == 1_000_000
        assert queued.complete and long.wait().complete


def test_answers_that_came_during_a_pause_are_read_before_their_timeouts(start_edge, client, origin):
    edge = start_edge(**one_pool(origin.endpoint, response_timeout="3s"), transport={"max_streams": 300})
    h3 = Frames(client, edge)
    streams = [h3.open().end() for _ in range(300)]
    peers = [origin.accept() for _ in streams]
    with edge.process.stalled():
        for peer in peers:
            peer.answer()
        peers[-1].socket.settimeout(3.1)
        with pytest.raises(TimeoutError):
            peers[-1].read_to_close()
    assert {stream.wait().status for stream in streams} == {200}
    assert edge.metric("backend_failures_total") == 0


@pytest.mark.unsanitized("it measures resident memory")
def test_100_pools_share_the_systems_authorities(start_edge):
    def size(count):
        names = [f"p{n}" for n in range(count)]
        return start_edge(port=1000 + count,
                          route=[{"path_prefix": f"/{name}", "pool": name} for name in names],
                          pool={name: {"servers": ["127.0.0.1:1"], "tls": True} for name in names}
                          ).resident_bytes
    assert size(100) - size(1) < 10 << 20


def test_a_download_outlives_a_fall_of_the_paths_mtu_and_then_probes_again(
        start_edge, start_backend, client, network):
    class Narrows(Relay):
        too_large, has_grown = 0, False

        def down(self, datagram):
            self.too_large += len(datagram) > 1400 - 28
            if self.too_large < 200 or len(datagram) <= 1400 - 28:
                super().down(datagram)
            self.has_grown |= self.too_large > 200 and all(
                1200 < len(each) <= 1400 - 28 for each in self.received[-10:])

    def pieces():
        while not relay.has_grown and len(sent) < 1000:
            sent.append(os.urandom(100_000))
            yield sent[-1]

    sent = []
    edge = start_edge(**start_backend(lambda _: (200, {"Connection": "close"}, pieces())).sections)
    with Narrows(network, edge) as relay:
        assert client.get(relay, "--quiet").body == b"".join(sent)
    assert relay.has_grown and edge.metric("mtu_fallbacks_total") >= 1


@pytest.fixture
def dns(network):
    """A name server that answers nothing."""
    with network.host.socket() as server:
        server.bind(("127.0.0.1", 53))
        yield server


@pytest.fixture
def with_dns(dns, tmp_path):
    (tmp_path / "resolv.conf").write_text("nameserver 127.0.0.1\noptions timeout:30 attempts:5\n")
    return with_mount(tmp_path / "resolv.conf", "/etc/resolv.conf")


def test_silent_dns_holds_up_neither_the_watchdog_nor_a_newer_reload_nor_the_exit(
        make_edge, client, dns, with_dns):
    edge = make_edge(env={"WATCHDOG_USEC": "300000"}).start(*with_dns)
    names = [f"silent{n}" for n in range(4)]
    edge.configure(**one_pool(*(f"{name}.test:80" for name in names)))
    edge.process.send_signal(signal.SIGHUP)
    edge.wait_for_notice("RELOADING=1")
    asked = b""
    while not all(name.encode() in asked for name in names):
        asked += dns.recv(512)
    for _ in range(5):
        edge.wait_for_notice("WATCHDOG=1")
    assert client.get(edge).body == b"ok"
    assert edge.reload(route=[{"respond": {"body": "newer"}}], pool=None)
    assert client.get(edge).body == b"newer"
    edge.process.send_signal(signal.SIGTERM)
    assert edge.process.wait(PATIENCE) == 0


def test_silent_dns_does_not_hold_up_a_stop_during_the_start(make_edge, network, dns, with_dns):
    edge = make_edge(**one_pool("silent.test:80"))
    process = network.host.start(*with_dns, QUICEDGE, "run", "-c", edge.file)
    assert b"silent" in dns.recv(512)
    process.send_signal(signal.SIGTERM)
    assert process.wait(PATIENCE) == 0


@pytest.mark.parametrize("redirection", ["2>/dev/full", "<&- >&- 2>&-"])
def test_it_starts_with_a_warning_that_it_cannot_print(
        make_edge, client, authority, certificate, redirection):
    flawed = authority.issue("other.test", usage="extendedKeyUsage=clientAuth")
    edge = make_edge(certificate=[certificate.table, flawed.table])
    edge.start("sh", "-c", f'exec "$@" {redirection}', "sh")
    assert client.get(edge).body == b"ok"
    assert os.readlink(f"/proc/{edge.process.pid}/fd/2").startswith("/dev/")


def test_a_full_pipe_loses_counted_log_lines_and_holds_up_nothing(make_edge, start_backend, client):
    reader, writer = os.pipe()
    fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, 4096)
    os.write(writer, bytes(4096))
    backend = start_backend()
    edge = make_edge(**one_pool(backend.endpoint, health_check={"interval": "20ms"}),
                     access_log={"path": "-"})
    edge.start(stdout=writer, stderr=writer)
    assert client.get(edge).body == b"hello"
    edge.wait_for_metric("access_log_lost_lines_total")
    while edge.metric("log_lost_lines_total") == 0:
        assert not edge.reload(tls={f"unknown-{n}": 1 for n in range(200)})
    backend.stop()
    wait_until(lambda: edge.metric("backend_up") == 0, "the health check")
    assert client.get(edge).status == 503
    edge.process.send_signal(signal.SIGTERM)
    assert edge.process.wait(PATIENCE) == 0
    for end in (reader, writer):
        os.close(end)


@pytest.mark.parametrize("driver", ["af_packet", "af_xdp", "tap"])
def test_the_edge_exits_with_an_error_when_its_device_is_deleted(start_edge, driver):
    edge = start_edge(dataplane={"driver": driver})
    device = edge.sections["dataplane"]["device"]
    edge.host.ip(f"link delete {device}", f"link add {device} up type veth peer name other",
                 "link set other up")
    with contextlib.suppress(ConnectionError):
        assert edge.admin("/ready").status == 503
    assert edge.process.wait(PATIENCE) == 1 and "device has been removed" in edge.log
