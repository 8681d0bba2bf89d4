"""Pools with protocol = "http3": with nginx, Caddy and ngtcp2, and frame by frame against aioquic."""
import contextlib
import os

import pytest

from harness import wait_until
from harness.backends import QuicBackend, start_caddy, start_nginx
from harness.clients import NAME
from harness.edge import one_pool, quicedge
from harness.h3 import INTERNAL_ERROR, REQUEST_CANCELLED, REQUEST_REJECTED, Requests
from harness.http3 import Http3Origin, frame
from harness.quic import varint

one_version = pytest.mark.parametrize("version", ["3"], ids="HTTP{}".format)
GOAWAY = 7


@pytest.fixture
def pool(authority):
    def make(server="127.0.0.1:443", **keys):
        return one_pool(server, **{"protocol": "http3", "tls_ca": authority.file,
                                   "tls_server_name": NAME, **keys})
    return make


@pytest.fixture
def start_server(network, certificate, origin):
    """It serves the test's folder. nginx and Caddy pass /app on to the origin."""
    def start(kind, more=""):
        if kind == "ngtcp2":
            QuicBackend(network.host, "127.0.0.1", 443, certificate, network.folder, "--quiet")
        elif kind == "caddy":
            start_caddy(network.host, ["127.0.0.1"], certificate,
                        f"root * {network.folder}\nfile_server\nreverse_proxy /app {origin.endpoint}")
        else:
            start_nginx(network.host, f"root {network.folder}; {more} proxy_buffering off;"
                        f"location /app {{ proxy_pass http://{origin.endpoint}; }}", 443, certificate)
    return start


@pytest.fixture
def scripted(network, certificate, authority):
    with contextlib.closing(Http3Origin(network.host, certificate, authority)) as made:
        yield made


@pytest.fixture
def connect(frames, scripted, pool):
    return lambda **keys: frames(**pool(scripted.endpoint, **keys))


def next_request(peer):
    stream = peer.next_stream()
    peer.wait(lambda: stream.ended)
    return stream


@pytest.mark.parametrize("server", ["nginx", "caddy", "ngtcp2"])
def test_messages_of_every_size_and_kind_pass(frames, start_server, pool, network, server):
    bodies = {f"/file-{size}": os.urandom(size) for size in (0, 1, 1200, 70_000, 3 << 20)}
    for path, body in bodies.items():
        (network.folder / path[1:]).write_bytes(body)
    start_server(server)
    site = frames(**pool(health_check={"path": "/file-1"}))
    for path, body in bodies.items():
        assert (site.get(path).status, site.get(path).body) == (200, body)
    head = site.get("/file-1200", method="HEAD")
    assert (head.complete, head.headers["content-length"], head.body) == (True, "1200", b"")
    assert site.get("/absent").status == 404
    assert site.edge.metric("backend_connections_opened_total") == 1
    assert site.edge.metric("proxy_failures_total") == 0
    wait_until(lambda: "passed" in str(site.edge.status()["backends"][0]["last_check"]))


@one_version
@pytest.mark.parametrize("server", ["nginx", "caddy"])
def test_uploads_headers_cancels_and_truncations_reach_the_other_end(frames, start_server, pool, origin,
                                                                     network, server):
    start_server(server)
    site, body = frames(**pool()), os.urandom(2 << 20)
    stream = site.open("PUT", "/app?a", ("content-length", str(len(body))), ("cookie", "a=1"),
                       ("forwarded", "forged"), ("cookie", "b=2")).send(body).end()
    peer = origin.accept()
    assert peer.line.startswith("PUT /app?a ") and peer.file.read(len(body)) == body
    assert (peer.headers["cookie"], peer.headers["forwarded"]) == (
        "a=1; b=2", f"for={network.CLIENT};proto=https")
    peer.send("HTTP/1.1 201 Made\r\nSet-Cookie: a\r\nSet-Cookie: b\r\nConnection: close\r\n\r\nok")
    peer.close()
    assert (stream.wait().status, stream.body, stream.complete) == (201, b"ok", True)
    assert [value for name, value in stream.fields if name == "set-cookie"] == ["a", "b"]

    cancelled = site.open("GET", "/app").end()
    peer = origin.accept()
    cancelled.stop_sending()
    assert peer.read_to_close() == b""

    truncated = site.open("GET", "/app").end()
    peer = origin.accept().send("HTTP/1.1 200 OK\r\nContent-Length: 90000\r\n\r\n" + "x" * 80_000)
    truncated.wait(lambda: truncated.body)
    peer.close()
    assert truncated.wait().reset_code == INTERNAL_ERROR


@pytest.mark.threads
@pytest.mark.parametrize("server", ["nginx", "caddy", "ngtcp2"])
def test_many_requests_pass_through_stream_limits_and_goaways(start_edge, client, start_server, pool,
                                                              network, server):
    (network.folder / "page").write_text("ok")
    start_server(server, "keepalive_requests 300; http3_max_concurrent_streams 40;")
    edge = start_edge(**pool(health_check={"path": "/page", "interval": "100ms", "timeout": "20s"}),
                      dataplane={"workers": 2})
    assert Requests(client, edge).load(2000, "/page") == {"GET 200": 2000}
    assert edge.metric("backend_connections_opened_total") < 100


@one_version
def test_a_header_that_kills_its_connection_costs_no_other_request(frames, start_server, pool):
    start_server("ngtcp2")
    site = frames(**pool(eject_after=1))
    assert [site.get("/9", ("x" * size, "1")).status for size in (1, 300, 1)] == [200, 502, 200]
    assert site.edge.metric("backend_connections_reused_total") == site.edge.metric("backend_up") == 1


def test_certificates_are_checked_both_ways_and_sessions_resumed(start_edge, client, start_server, pool,
                                                                 authority, network):
    (network.folder / "index.html").write_text("ok")
    start_server("nginx", f"ssl_client_certificate {authority.file}; ssl_verify_client on;")
    ours = authority.issue("edge.test")
    keys = {"tls_client_chain": ours.chain, "tls_client_key": ours.key, "keepalive_connections": 0}
    edge = start_edge(**pool(**keys))
    assert [client.get(edge).status for _ in range(3)] == [200] * 3
    assert edge.metric("backend_tls_handshakes_total", session="resumed") == 2
    for changes, status, complaint in [({"tls_ca": None}, 502, "unable to get local issuer certificate"),
                                       ({"tls_server_name": "other.test"}, 502, None),
                                       ({"tls_ca": None, "tls_verify": False}, 200, None),
                                       ({"tls_client_chain": None, "tls_client_key": None}, 400, None)]:
        assert edge.reload(**pool(**keys | changes))
        assert client.get(edge).status == status
        edge.process.wait_for_log(complaint or "")
    assert edge.metric("proxy_failures_total", reason="tls_failed") == 2


@pytest.mark.parametrize("version", ["2", "3"], ids="HTTP{}".format)
def test_requests_share_a_connection_with_trailers_both_ways(connect, scripted, version):
    site = connect()
    get = site.open("GET", "/a?b", ("te", "trailers"), ("x-forwarded-for", "forged")).end()
    peer = scripted.accept()
    first = next_request(peer)
    assert first.headers == {
        ":method": "GET", ":scheme": "https", ":authority": NAME, ":path": "/a?b", "te": "trailers",
        "x-forwarded-for": "192.0.2.1", "x-forwarded-proto": "https", "via": f"{version} quicedge",
        "forwarded": "for=192.0.2.1;proto=https"}
    post = site.open("POST", "/").send("hello").send_fields([("x-sum", "5")]).end()
    second = peer.next_stream()
    assert peer.wait(lambda: second.trailers) == {"x-sum": "5"} and second.body == b"hello"
    with peer.acting():
        peer.quic.send_stream_data(second.id, frame(1, b"\0\0\xd8"))  # :status 103
        peer.answer(second, b"two", end=False)
        peer.send_headers(second, {"x-done": "yes"}, end=True)
    assert (post.wait().body, post.trailers, len(post.interim)) == (b"two", [("x-done", "yes")], 1)
    peer.answer(first, b"one")
    assert get.wait().body == b"one"


@one_version
def test_a_cancel_a_reset_or_a_malformed_response_ends_only_its_own_stream(connect, scripted):
    site = connect()
    cancelled = site.open("POST").send("some")
    peer = scripted.accept()
    first = peer.next_stream()
    (reset, a), (malformed, b), (good, c) = [(site.open().end(), next_request(peer)) for _ in range(3)]
    cancelled.stop_sending().reset()
    assert peer.wait(lambda: first.reset) == peer.wait(lambda: first.stopped) == REQUEST_CANCELLED
    peer.reset(a, INTERNAL_ERROR)
    peer.send_headers(b, {":status": "200", "connection": "close"})
    assert (reset.wait().status, malformed.wait().status) == (502, 502)
    peer.answer(c)
    assert good.wait().body == b"ok"
    assert [site.edge.metric("proxy_failures_total", reason=reason)
            for reason in ("stream_reset", "bad_response")] == [1, 1]


@one_version
@pytest.mark.parametrize("how", ["goaway", "rejected", "closed"])
def test_a_post_is_sent_again_only_if_the_server_has_not_processed_it(connect, scripted, how):
    site = connect()
    post = site.open("POST").send("once").end()
    peer = scripted.accept()
    stream = next_request(peer)
    if how == "closed":
        peer.close()
        assert post.wait().status == 502 and site.edge.metric("proxy_retries_total") == 0
        return
    if how == "goaway":
        peer.send_control(frame(GOAWAY, varint(stream.id)))
        peer = scripted.accept()
    else:
        peer.reset(stream, REQUEST_REJECTED)
    assert (stream := next_request(peer)).body == b"once"
    peer.answer(stream)
    assert post.wait().body == b"ok" and site.edge.metric("proxy_failures_total") == 0


@one_version
def test_a_wrong_length_never_gives_the_server_a_whole_request(connect, scripted):
    post = connect().open("POST", "/", ("content-length", "4")).send("four")
    peer = scripted.accept()
    stream = peer.next_stream()
    assert peer.wait(lambda: stream.body) == b"fou"
    post.send("more").end()
    assert peer.wait(lambda: stream.reset) and not stream.ended


@one_version
def test_a_websocket_passes_and_an_idle_connection_is_closed(connect, scripted):
    socket = connect(keepalive_timeout="100ms").open("CONNECT", "/chat", protocol="websocket")
    peer = scripted.accept()
    assert (stream := peer.next_stream()).headers[":protocol"] == "websocket"
    peer.answer(stream, b"hello", end=False)
    assert socket.wait(lambda: socket.body).body == b"hello"
    socket.send("bye").end()
    assert peer.wait(lambda: stream.ended) and stream.body == b"bye"
    peer.send(stream, b"", end=True)
    assert socket.wait().complete and peer.wait(lambda: peer.closed).error_code == 0x100


def test_a_client_that_does_not_read_stops_its_own_stream_and_no_other(start_edge, client, scripted,
                                                                       pool):
    edge = start_edge(**pool(scripted.endpoint), transport={"send_buffer": "64KiB"})
    stalled = client.start(edge, "--quiet")
    peer = scripted.accept()
    stream = next_request(peer)
    with stalled.process.stalled():
        peer.answer(stream, bytes(1 << 20))
        peer.wait(lambda: peer.sent(stream) >= 256 << 10)
        for _ in range(3):
            other = client.start(edge)
            peer.answer(next_request(peer))
            assert other.wait().body == b"ok"
        assert peer.sent(stream) < 400 << 10
    assert len(stalled.wait().body) == 1 << 20


def test_a_closed_port_gives_502_a_silent_one_504_and_both_fail_their_checks(start_edge, client, pool,
                                                                             network):
    edge = start_edge(**pool())
    assert client.get(edge).status == 502
    with network.host.socket() as silent:
        silent.bind(("127.0.0.1", 443))
        assert edge.reload(**pool(connect_timeout="100ms"))
        assert client.get(edge).status == 504
    assert edge.reload(**pool(health_check={}))
    edge.process.wait_for_log("127.0.0.1:443 is down: Connection refused")
    assert client.get(edge).status == 503


def test_a_pool_that_cannot_be_http3_is_refused(make_edge):
    done = quicedge("check", "-c", make_edge(**one_pool("unix:s", protocol="http3", tls=False)).file)
    assert done.returncode == 2
    assert "always uses TLS" in done.stderr and "not a Unix socket" in done.stderr
