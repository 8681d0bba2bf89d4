"""Requests and responses, frame by frame on one side and byte by byte on the other."""
import contextlib
import json
import re
import socket
import ssl

import pytest

from harness import wait_until
from harness.edge import quicedge
from harness.h3 import INTERNAL_ERROR, MESSAGE_ERROR
from harness.origin import Origin

# test_tcp.py has what HTTP/1.1 does in their place.
multiplexed = pytest.mark.parametrize("version", ["2", "3"], ids="HTTP{}".format)
# For what happens behind the edge, whatever the client speaks.
any_version = pytest.mark.parametrize("version", ["3"], ids="HTTP{}".format)


@pytest.fixture
def connect(frames, origin):
    """Starts an edge in front of the origin, and connects. Keywords are the pool's."""
    def start(route=({"pool": "web"},), access_log=None, address=None, **pool):
        return frames(route=route, access_log=access_log, address=address,
                      pool={"web": {"servers": [origin.endpoint], **pool}})
    return start


def test_routes_go_by_host_and_path_with_421_and_404_for_the_rest(connect):
    def says(body, **keys):
        return {"respond": {"body": body}, **keys}

    site = connect([says("exact", hosts=["Example.Test"]),
                    says("admin", hosts=["example.test"], path_prefix="/admin"),
                    says("wild", hosts=["*.example.test"], path_prefix="/only")])
    for authority in ("example.test", "EXAMPLE.test:443", "example.test."):
        assert site.get(authority=authority).body == b"exact"
    for path in ("/admin", "/x/../admin/y", "//%61dmin?a"):
        assert site.get(path).body == b"admin"
    assert site.get("/administer").body == b"exact"
    assert site.get("/only/x", authority="a.b.example.test").body == b"wild"
    assert site.get("/", authority="a.example.test").status == 404
    assert site.get("/", authority="other.test").status == 421
    assert site.get("/admin", ("host", "example.test"), authority=None).body == b"admin"
    head = site.get(method="HEAD")
    assert (head.complete, head.headers["content-length"], head.body) == (True, "5", b"")


def test_a_name_that_no_route_has_still_connects_and_gets_421(start_edge, client):
    edge = start_edge(route=[{"hosts": ["example.test"], "respond": {"body": "ok"}}])
    assert client.get(edge, name="other.example.test").status == 421


def test_host_comes_from_the_authority_with_its_port_and_a_get_has_no_framing(
        start_edge, start_backend, client):
    backend = start_backend()
    assert client.get(start_edge(port=8443, **backend.sections), "/a?b").body == b"hello"
    (request,) = backend.requests
    assert (request.path, request.headers.get_all("Host")) == ("/a?b", ["example.test:8443"])
    assert not {"content-length", "transfer-encoding"} & {name.lower() for name in request.headers}


def test_headers_are_translated_both_ways_and_forwarding_headers_cannot_be_spoofed(
        connect, origin, network, version):
    site = connect([{"pool": "web",
                   "request_headers": {"set": {"X-Site": "ours"}, "remove": ["X-Debug"]},
                     "response_headers": {"set": {"X-Two": ["a", "b"]}, "remove": ["Server"]}}],
                   address=network.EDGE6)
    forged = ["x-forwarded-for", "x-forwarded-proto", "x_forwarded_for", "forwarded", "client-cert",
              "x-site", "x-debug"]
    stream = site.open("GET", "/", ("cookie", "a=1"), ("te", "trailers"), ("cookie", "b=2"),
                       ("x-text", "caf\xe9"), *((name, "forged") for name in forged))
    # The end of the stream comes separately from the headers, and must bring no framing with it.
    site.edge.wait_for_metric("http_requests_active")
    stream.end()
    peer = origin.accept()
    assert sorted(peer.fields) == [
        ("cookie", "a=1; b=2"), ("forwarded", f'for="[{network.CLIENT6}]";proto=https'),
        ("host", "example.test"), ("via", f"{version} quicedge"), ("x-forwarded-for", network.CLIENT6),
        ("x-forwarded-proto", "https"), ("x-site", "ours"), ("x-text", "caf\xe9")]
    peer.send("HTTP/1.1 204 \r\nDate: now\r\nServer: x\r\nSet-Cookie: a\r\nSet-Cookie: b\r\n"
              "Connection: X-Hop\r\nX-Hop: 1\r\nKeep-Alive: timeout=5\r\n\r\n")
    assert stream.wait().complete
    assert [field for field in stream.fields if field[0] != "alt-svc"] == [
        ("date", "now"), ("set-cookie", "a"), ("set-cookie", "b"), ("x-two", "a"), ("x-two", "b")]


def test_an_upload_without_a_length_streams_in_chunks_with_interim_responses_and_trailers(
        connect, origin):
    stream = connect().open("POST", "/", ("expect", "100-continue"))
    peer = origin.accept()
    assert peer.headers["transfer-encoding"] == "chunked" and "content-length" not in peer.headers
    peer.send("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n")
    stream.wait(lambda: len(stream.interim) == 2)
    assert stream.interim == [{":status": "100"}, {":status": "103", "link": "</a>"}]

    peer.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\none\r\n")
    assert stream.wait(lambda: stream.body).body == b"one"
    body = bytes(range(256)) * 1000 + b"0\r\n\r\nGET /smuggled HTTP/1.1\r\n\r\n"
    stream.send(body[:1]).send(b"").send(body[1:]).send_fields([("x-sum", "up")]).end()
    assert b"".join(peer.chunks()) == body and peer.trailers == [("x-sum", "up")]
    peer.send("0\r\nX-Sum: down\r\n\r\n")
    assert stream.wait().complete and stream.trailers == [("x-sum", "down")]


def test_a_body_that_ends_after_its_last_byte_is_complete_and_a_truncated_one_is_reset(
        connect, origin):
    site = connect()
    for response, whole in [("HTTP/1.0 200 OK\r\n\r\npart", True),
                            ("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\npart", False),
                            ("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\npart", False)]:
        stream = site.open().end()
        peer = origin.accept().send(response)
        stream.wait(lambda: stream.body == b"part")
        peer.close()
        assert (stream.wait().complete, stream.reset_code) == (whole, None if whole else INTERNAL_ERROR)


def test_an_early_response_arrives_intact_and_the_client_is_told_to_stop(connect, origin):
    stream = connect().open("POST", "/", ("content-length", str(1 << 30))).send(b"x" * 100_000)
    origin.accept().send("HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno").close()
    assert (stream.wait().complete, stream.status, stream.body) == (True, 413, b"no")
    assert stream.send(b"x" * (4 << 20)).wait_for_refusal() == 0x100


@multiplexed
def test_malformed_requests_are_refused_one_by_one_and_none_reaches_the_backend(connect, origin):
    site = connect()
    odd_fields = [("a", "b\r\nx: y"), ("a", "b\nc"), ("a", "b\0"), ("a b", "c"), ("a:", "b"),
                  ("A", "b"), ("transfer-encoding", "chunked"), ("connection", "close"),
                  ("content-length", "+0"), ("host", "other.test")]
    odd_heads = [{"path": "/a b"}, {"path": "/ HTTP/1.1\r\nx: y"}, {"path": "a"}, {"path": None},
                 {"path": "http://other.test/"}, {"method": "GET /"}, {"scheme": "ftp"},
                 {"authority": "user@example.test"}, {"authority": None}, {"protocol": "websocket"}]
    for odd in odd_fields + odd_heads:
        stream = site.get(**odd) if isinstance(odd, dict) else site.get("/", odd)
        assert stream.status == 400 or stream.reset_code == MESSAGE_ERROR, odd
    assert site.get("/", *[("x-big", "a" * 10_000)] * 7).status == 431
    assert site.get(None, method="CONNECT", scheme=None, authority="example.test:22").status == 501
    assert site.get(method="CONNECT", protocol="connect-udp").status == 501

    stream = site.open("GET", "/valid").end()
    assert origin.accept().answer().line == "GET /valid HTTP/1.1"
    assert stream.wait().body == b"ok"


@multiplexed
def test_a_wrong_content_length_never_becomes_a_complete_request(connect, origin):
    site = connect()
    for sent, more in [(b"1234", b"5"), (b"123", b"")]:
        stream = site.open("POST", "/", ("content-length", "4")).send(sent)
        peer = origin.accept()
        assert peer.file.read(3) == b"123"
        assert stream.send(more).end().wait().reset_code == MESSAGE_ERROR
        assert peer.read_to_close() == b""
    # The headers are valid until the stream ends, so it goes upstream.
    stream = site.open("GET", "/", ("content-length", "1"))
    peer = origin.accept()
    assert stream.end().wait().reset_code == MESSAGE_ERROR
    assert peer.read_to_close() == b""


def test_every_way_of_cancelling_frees_the_backend_connection(connect, origin):
    site = connect()
    for cancel in (lambda stream: stream.stop_sending(), lambda stream: site.close()):
        upload = site.open("POST")
        peer = origin.accept()
        upload.reset()
        assert peer.read_to_close() == b""
        waiting = site.open().end()
        peer = origin.accept()
        cancel(waiting)
        assert peer.read_to_close() == b""


@multiplexed
def test_a_websocket_becomes_an_upgrade_and_carries_bytes_both_ways(connect, origin):
    stream = connect().open("CONNECT", "/chat", ("sec-websocket-version", "13"), protocol="websocket")
    peer = origin.accept()
    assert (peer.line, peer.headers["upgrade"]) == ("GET /chat HTTP/1.1", "websocket")
    peer.agree_to_websocket().send("\x81\x02hi")
    assert stream.wait(lambda: stream.body).body == b"\x81\x02hi" and stream.status == 200
    stream.send(b"\x88\x80mask").end()
    assert peer.read_to_close() == b"\x88\x80mask"
    peer.send("\x88\x00").close()
    assert stream.wait().complete and stream.body.endswith(b"\x88\x00")


def test_chromium_opens_a_websocket_through_the_edge(start_edge, client, origin):
    page = """<script>const ws = new WebSocket(`wss://${location.host}/chat`);
              ws.onmessage = event => ws.send(event.data + " yourself");</script>"""
    edge = start_edge(
        route=[{"respond": {"body": page}, "response_headers": {"set": {"Content-Type": "text/html"}}},
               {"path_prefix": "/chat", "pool": "web"}],
        pool={"web": {"servers": [origin.endpoint]}})
    client.chromium(edge, "/", "--enable-features=EnableWebsocketsOverHttp3", wait=False)
    peer = origin.accept().agree_to_websocket().send("\x81\x02hi")
    frame = peer.file.read(17)
    assert bytes(byte ^ frame[2 + i % 4] for i, byte in enumerate(frame[6:])) == b"hi yourself"


def test_a_silent_backend_gives_504_a_dead_one_502_and_one_that_fails_its_checks_503(connect, origin):
    site = connect(response_timeout="50ms")
    assert site.get().status == 504
    origin.close()
    assert site.get().status == 502
    assert site.edge.reload(pool={"web": {"servers": [origin.endpoint], "health_check": {}}})
    site.edge.process.wait_for_log(f"{origin.endpoint} is down: Connection refused")
    assert site.get().status == 503


@any_version
def test_backends_may_be_named_or_on_ipv6_or_a_unix_socket(connect, origin, network):
    six = Origin(network.host, ("::1", 0), socket.AF_INET6)
    local = Origin(network.host, str(network.folder / "app.sock"), socket.AF_UNIX)
    site = connect()
    for server, address in [(origin, f"localhost:{origin.port}"), (six, f"[::1]:{six.port}"),
                            (local, "unix:app.sock")]:
        assert site.edge.reload(pool={"web": {"servers": [address]}})
        stream = site.open().end()
        server.accept().answer(address)
        assert stream.wait().body == address.encode()
        server.close()


@any_version
def test_tls_to_a_backend_is_verified_unless_the_pool_says_not(connect, origin, authority):
    served = authority.issue("app.test", "IP:127.0.0.1")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(served.chain, served.key)
    names = []
    context.sni_callback = lambda _, name, __: names.append(name)
    site = connect()

    def fetch(**keys):
        assert site.edge.reload(pool={"web": {"servers": [origin.endpoint], "tls": True, **keys}})
        stream = site.open().end()
        with contextlib.suppress(ssl.SSLError):
            origin.accept(context).answer("x" * 200_000)
        return stream.wait().status, len(stream.body) == 200_000

    assert fetch(tls_verify=False) == (200, True)
    assert fetch() == (502, False)
    site.edge.process.wait_for_log("unable to get local issuer certificate")
    assert fetch(tls_ca=authority.file, tls_server_name="other.test") == (502, False)
    assert fetch(tls_ca=authority.file, tls_server_name="app.test") == (200, True)
    assert fetch(tls_ca=authority.file) == (200, True)
    assert names == [None, None, "other.test", "app.test", None]

    # The connection is kept. A body that ends with it is complete only after close_notify.
    for orderly in (True, False):
        stream = site.open("POST", "/", ("content-length", "300000")).send(b"u" * 300_000).end()
        peer = origin.peers[-1].read_head() if orderly else origin.accept(context)
        assert peer.file.read(300_000) == b"u" * 300_000
        peer.send("HTTP/1.0 200 OK\r\n\r\nall")
        stream.wait(lambda: stream.body)
        if orderly:
            with contextlib.suppress(ssl.SSLError):  # the edge closes without an answer to it
                peer.socket.unwrap()
        peer.close()
        assert stream.wait().complete == orderly


@any_version
@pytest.mark.parametrize("tls", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3], ids=["1.2", "1.3"])
def test_a_backends_tls_session_is_resumed_until_a_reload_or_a_failure(connect, origin, authority, tls):
    issued = authority.issue("IP:127.0.0.1", kind="ed25519")  # which BoringSSL refuses by default
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(issued.chain, issued.key)
    context.maximum_version = tls
    site = connect(tls=True, tls_ca=authority.file, keepalive_connections=0)

    def resumes():
        stream = site.open().end()
        peer = origin.accept(context)
        reused = peer.socket.session_reused
        peer.answer()
        assert stream.wait().body == b"ok"
        return reused

    assert [resumes(), resumes(), resumes()] == [False, True, True]
    assert site.edge.reload()
    assert [resumes(), resumes()] == [False, True]
    assert site.edge.metric("backend_tls_handshakes_total", session="resumed") == 3

    refused = site.open().end()
    origin.socket.accept()[0].close()
    assert refused.wait().status == 502
    assert not resumes()


def test_the_access_log_escapes_the_client_and_is_reopened_by_a_reload(connect, origin, network,
                                                                       version):
    log = network.folder / "access.log"
    site = connect(access_log={"path": "access.log"})
    stream = site.open("GET", '/a"b', ("user-agent", 'x"\\\xff')).end()
    origin.accept().answer()
    stream.wait()
    line = json.loads(wait_until(log.read_text, "a line"))
    assert line["client"].startswith(network.CLIENT + ":")
    assert line | {"path": '/a"b', "user_agent": 'x"\\\xff', "status": 200, "bytes_sent": 2,
                   "pool": "web", "server": origin.endpoint, "sni": "example.test"} == line

    log.rename(log.with_suffix(".1"))
    assert site.edge.reload(access_log={"path": "access.log", "format": "combined"})
    site.get('/"', authority="a..b")
    pattern = r'192\.0\.2\.1 - - \[.{26}\] "GET /\\x22 HTTP/%s" 400 16 "-" "-"\n' % float(version)
    assert re.fullmatch(pattern, wait_until(log.read_text, "a line"))


def test_a_full_disk_loses_counted_log_lines_and_no_request(connect):
    site = connect([{"respond": {"body": "ok"}}], access_log={"path": "/dev/full"})
    assert [site.get().body for _ in range(20)] == [b"ok"] * 20
    site.edge.wait_for_metric("access_log_lost_lines_total", 20)
    assert site.edge.metric("access_log_lost_lines_total") == 20


def test_errors_in_routes_and_pools_are_all_reported(make_edge):
    edge = make_edge(
        route=[{"pool": "wbe"}, {"respond": {"status": 204, "body": "x"}},
               {"path_prefix": "api/*", "alpn": ["doq"]},
               {"hosts": ["a.test"], "pool": "web", "request_headers": {
                   "set": {"Content-Length": "1", "X": "a\nb"}, "remove": ["a b"]}}],
        pool={"web": {"servers": ["http://a:80", "a:80", {"address": "A:80", "weight": 2}],
                      "tls_verify": False, "balance": "random", "health_check": {"path": "up"}},
              "secure": {"servers": ["unix:s"], "tls": True, "tls_ca": "/dev/null"}},
        access_log={"path": "absent/access.log"})
    done = quicedge("check", "-c", edge.file)
    assert done.returncode == 2
    for complaint in ('did you mean "web"', "already serves", "has no body", "starts with",
                      "only HTTP;", "route.pool", "set by the proxy itself", "line break",
                      "not a header's name",
                      "is not a server", "listed twice", "add tls = true", "least_requests",
                      "not a path", "tls_server_name", "PEM certificates", "no directory"):
        assert complaint in done.stderr
