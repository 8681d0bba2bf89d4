"""WebTransport through the edge, between aioquic or a browser and an aioquic server."""
import contextlib
import os

import pytest

from harness import wait_until
from harness.clients import NAME
from harness.http3 import (BUFFERED_STREAM_REJECTED, SESSION_GONE, Http3Client, Http3Origin, Stream,
                           close_capsule)
from harness.webtransport import EchoSite

WINDOWS = {"stream_window": "64KiB", "connection_window": "256KiB", "send_buffer": "256KiB"}


class Site(contextlib.ExitStack):
    def __init__(self, network, origin):
        super().__init__()
        self.network, self.origin = network, self.enter_context(contextlib.closing(origin))
        self.edge = None

    def connect(self, **options):
        made = Http3Client(self.network.client, self.edge, **options)
        return self.enter_context(contextlib.closing(made)).connection

    def open_session(self, client=None):
        """Returns the two connections, each with its end as `session`."""
        client = client or self.connect()
        client.session = client.ask_for_session("/chat")
        server = self.origin.accept()
        server.session = server.next_stream()
        server.send_headers(server.session, {":status": "200"})
        assert client.wait(lambda: client.session.headers)[":status"] == "200"
        return client, server


@pytest.fixture
def start_site(start_edge, network, certificate, authority):
    with contextlib.ExitStack() as stack:
        def start(pool=None, origin=None, route=({"pool": "chat"},), **sections):
            made = Http3Origin(network.host, certificate, authority, **origin or {})
            site = stack.enter_context(Site(network, made))
            pools = {"chat": {**made.pool, **(pool or {})}, "old": {"servers": ["127.0.0.1:9"]}}
            site.edge = start_edge(route=route, pool=pools, **sections)
            return site
        yield start


def pair(sender, receiver, data=b"x", **options):
    """A new stream, as each side knows it."""
    return sender.open(sender.session, data, **options), receiver.next_stream()


@pytest.mark.parametrize("browser", ["chromium", "firefox"])
def test_a_browser_echoes_streams_and_datagrams_and_its_codes_pass(start_edge, client, network, browser):
    with contextlib.closing(EchoSite(network.host, client.certificate, client.authority)) as site:
        edge = start_edge(**site.sections)
        client.open_page(browser, edge)
        site.check()


def test_sessions_are_routed_and_ruled_like_requests_and_carry_the_clients_address(start_site, network):
    site = start_site(route=[{"path_prefix": "/chat", "pool": "chat", "replace_prefix": "/room"},
                             {"path_prefix": "/old", "pool": "old"},
                             {"path_prefix": "/page", "respond": {"body": "ok"}},
                             {"path_prefix": "/get", "pool": "chat", "methods": ["GET"]},
                             {"path_prefix": "/staff", "pool": "chat", "allow": ["10.0.0.0/8"]}])
    client, server = site.open_session()
    assert server.session.headers | {":method": "CONNECT", ":protocol": "webtransport", ":path": "/room",
                                     ":authority": NAME, "x-forwarded-for": network.CLIENT
                                     } == server.session.headers
    for path, status in {"/old": "501", "/page": "501", "/get": "404", "/staff": "403"}.items():
        with client.acting():
            refused = client.ask_for_session(path)
            early = client.open(refused, b"too soon")
        assert client.wait(lambda: refused.headers)[":status"] == status
        assert client.wait(lambda: early.reset) == client.wait(lambda: early.stopped) == SESSION_GONE
    page = client.request("/page")
    assert client.wait(lambda: page.ended) and page.body == b"ok"
    assert site.edge.metric("webtransport_sessions") == 1


def test_an_edge_without_an_http3_pool_offers_none_of_it(start_edge, network):
    with contextlib.closing(Http3Client(network.client, start_edge())) as made:
        client = made.connection
        assert set(client.h3.received_settings) == {6, 8}
        assert client.quic._remote_max_datagram_frame_size is None
        refused = client.ask_for_session()
        assert client.wait(lambda: refused.headers)[":status"] == "501"


def test_a_backend_that_offers_none_gives_502(start_site):
    site = start_site(origin={"webtransport": False})
    client = site.connect()
    session = client.ask_for_session()
    assert client.wait(lambda: session.headers)[":status"] == "502"
    assert site.edge.metric("proxy_failures_total", reason="not_upgraded") == 1


def test_streams_and_datagrams_go_both_ways_beyond_every_window_and_limit(start_site):
    site = start_site(transport={**WINDOWS, "max_streams": 4})
    ends = site.open_session()
    for one, other in (ends, reversed(ends)):
        for number in range(30):
            data = os.urandom(300_000 if number < 2 else number)
            ours, theirs = pair(one, other, data, end=True, one_way=number % 2 == 1)
            assert other.wait(lambda: theirs.ended) and theirs.body == data
            if number % 2 == 0:
                other.send(theirs, data[::-1], end=True)
                assert one.wait(lambda: ours.ended) and ours.body == data[::-1]
        for size in (0, 1, 1100):
            one.send_datagram(one.session, b"d" * size)
            other.wait(lambda: b"d" * size in other.datagrams)
    assert site.edge.metric("webtransport_streams_total", result="forwarded") == 60
    assert site.edge.metric("webtransport_datagrams_total", result="forwarded") == 6


def test_reset_and_stop_codes_pass_and_give_back_their_streams(start_site):
    ends = start_site(transport={"max_streams": 2}).open_session()
    for one, other in (ends, reversed(ends)):
        for code in range(1000, 1012):
            ours, theirs = pair(one, other)
            one.reset(ours, code)
            assert other.wait(lambda: theirs.reset) == code
            one.stop(ours, code + 100)
            one.wait(lambda: ours.reset is not None)
            assert other.wait(lambda: theirs.stopped) == code + 100

            ours, theirs = pair(one, other, one_way=True)
            other.stop(theirs, code)
            assert one.wait(lambda: ours.stopped) == code
            with one.acting():  # its header is never sent
                one.reset(one.open(one.session, one_way=True), code)
        assert pair(one, other, b"last", one_way=True)[1].body == b"last"


def test_what_overtakes_its_session_waits_for_it_but_not_for_ever(start_site):
    site = start_site(transport={"header_timeout": "2s"})
    client = site.connect()
    with client.acting():
        session = client.ask_for_session()
        client.open(session, b"early", end=True, one_way=True)
        orphan = client.open(Stream(400), b"lost")
    server = site.origin.accept()
    accepted = server.next_stream()
    server.send_datagram(accepted, b"first")
    server.open(accepted, b"welcome", one_way=True)
    server.send_headers(accepted, {":status": "200"})
    assert (server.next_stream().body, client.next_stream().body) == (b"early", b"welcome")
    assert client.wait(lambda: client.datagrams) == [b"first"]
    assert client.wait(lambda: orphan.stopped) == BUFFERED_STREAM_REJECTED


def test_a_session_that_ends_takes_its_streams_and_leaves_the_connection(start_site):
    site = start_site()
    client, server = site.open_session()
    ours, _ = pair(client, server)
    server.send(server.session, close_capsule(3, "done"), end=True)
    assert client.wait(lambda: client.session.ended) and client.session.body == close_capsule(3, "done")
    assert client.wait(lambda: ours.reset) == SESSION_GONE

    client, server = site.open_session(client)
    ours, _ = pair(client, server)
    server.close()
    assert client.wait(lambda: ours.reset) == SESSION_GONE and client.wait(lambda: client.session.reset)

    client, server = site.open_session(client)
    with site.edge.process.stalled():  # so that the edge sees both at once
        client.send(client.session, close_capsule(4, "bye"), end=True)
        client.close()
    assert server.wait(lambda: server.closed).error_code == 0x100
    assert server.session.body == close_capsule(4, "bye")
    wait_until(lambda: site.edge.metric("open_requests") == 0)
    assert site.edge.metric("webtransport_sessions") == 0


@pytest.mark.parametrize("reader", ["client", "backend"])
def test_a_stalled_session_holds_one_window_and_holds_up_no_other(start_site, reader):
    small = {"max_data": 100_000, "max_stream_data": 20_000}
    site = start_site(origin=small, transport=WINDOWS)
    client, server = site.open_session(site.connect(**small))
    stalled, writer = (client, server) if reader == "client" else (server, client)
    stalled.stall()
    streams = [writer.open(writer.session, bytes(200_000), end=True) for _ in range(8)]
    writer.wait(lambda: sum(map(writer.sent, streams)) >= 250 << 10)
    one, other = site.open_session()
    for _ in range(20):
        ours, theirs = pair(one, other, b"ping", end=True)
        other.send(theirs, b"pong", end=True)
        assert one.wait(lambda: ours.ended)
    assert max(map(writer.sent, streams)) <= (64 << 10) + 20_000
    assert sum(map(writer.sent, streams)) <= (256 << 10) + 100_000
    stalled.resume()
    for stream in [stalled.next_stream() for _ in streams]:
        assert stalled.wait(lambda: stream.ended) and len(stream.body) == 200_000


def test_datagrams_that_cannot_go_are_counted(start_site):
    site = start_site()
    client, server = site.open_session(site.connect(max_datagram_frame_size=1050))
    client.send_datagram(Stream(400), b"stray")
    site.edge.wait_for_metric("webtransport_datagrams_total", result="no_session")
    server.send_datagram(server.session, bytes(1100))
    site.edge.wait_for_metric("webtransport_datagrams_total", result="too_large")

    def overflows():
        for _ in range(50):
            server.send_datagram(server.session, bytes(1000))
        return site.edge.metric("webtransport_datagrams_total", result="queue_full")

    with client.endpoint.moved:  # it acknowledges nothing meanwhile
        wait_until(overflows)
    with client.acting():
        client.quic.send_datagram_frame(b"\xc0")
    assert client.wait(lambda: client.closed).error_code == 0x33


def test_a_silent_session_times_out_and_one_survives_a_reload_and_an_upgrade(start_site):
    site = start_site(control=True)
    client, server = site.open_session()
    pools = {"chat": {**site.origin.pool, "websocket_timeout": "100ms"}}
    assert site.edge.reload(pool=pools)
    site.edge.upgrade()
    assert pair(client, server, b"still here")[1].body == b"still here"
    client.close()
    client, server = site.open_session()
    assert client.wait(lambda: client.session.reset) and server.wait(lambda: server.closed)
