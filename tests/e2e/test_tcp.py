"""What is TCP's own: its ports, its framing and its floods. Messages and rules have their own tests."""
import contextlib
import filecmp
import json
import os
import re
import signal
import socket
import ssl
import struct
import subprocess

import pytest
from h2 import events

from harness import PATIENCE, QUICEDGE, wait_until
from harness.clients import NAME
from harness.edge import one_pool, quicedge
from harness.http2 import Connection
from harness.origin import Origin
from harness.tcp import Http1Frames, Http2Frames, connect, connect_tls, read_to_close, tls_context

GET = b"GET / HTTP/1.1\r\nHost: example.test\r\n\r\n"
LAST_GET = GET[:-2] + b"Connection: close\r\n\r\n"
POST = b"POST / HTTP/1.1\r\nHost: example.test\r\n"
HEAD = [(":method", "GET"), (":scheme", "https"), (":authority", NAME), (":path", "/")]


def curl(client, edge, *flags, address=None, path="/", check=True):
    address = f"[{address}]" if address and ":" in address else address or edge.address
    return client.namespace.run("curl", "-sS", "--noproxy", "*", "--cacert", client.authority.file,
                                "--connect-to", f"::{address}:", *flags, f"https://{NAME}{path}",
                                check=check)


def exchange(stream, request):
    with stream:
        stream.sendall(request)
        return read_to_close(stream)


def statuses(responses):
    return [int(status) for status in re.findall(rb"HTTP/1.1 (\d+)", responses)]


def frame(kind, payload=b"", flags=0, stream=0):
    return struct.pack(">I", len(payload))[1:] + struct.pack(">BBI", kind, flags, stream) + payload


def listener(network, **keys):
    return [{"address": f"{network.EDGE}:443", "tcp": True, **keys}]


@pytest.mark.parametrize("owned", [False, True], ids=["bridged", "the host's address"])
@pytest.mark.parametrize("driver", ["af_packet", "af_xdp", "tap"])
def test_curl_moves_large_bodies_on_every_driver(start_edge, start_backend, client, network, driver,
                                                 owned):
    if owned and driver == "tap":
        pytest.skip("a tap device's address is never the host's")
    host = network.add_host(network.EDGE, network.EDGE6) if owned else network.host
    if driver == "af_xdp":  # frames for XDP must have their checksums
        network.client.run("ethtool", "-K", "eth0", "tx", "off")
    host = network.client if driver == "tap" else host
    (network.folder / "body").write_bytes(os.urandom(3 << 20))
    backend = start_backend(lambda request: request.body, host)
    edge = start_edge(tcp=True, host=host, dataplane={"driver": driver}, **backend.sections)
    for address, version in ((network.EDGE, "--http2"), (network.EDGE6, "--http1.1")):
        curl(client, edge, version, "--data-binary", f"@{network.folder}/body", "-o",
             network.folder / "back",
             address=address)
        assert filecmp.cmp(network.folder / "back", network.folder / "body", shallow=False)
    assert [request.headers["X-Forwarded-For"] for request in backend.requests] == [
        network.CLIENT, network.CLIENT6]
    assert client.get(edge).status == 200
    assert owned or edge.metric("tcp_bridged_packets_total") > 0


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3], ids=["1.2", "1.3"])
def test_tls_resumes_on_any_worker_and_responses_advertise_http3(start_edge, client, version):
    edge = start_edge(tcp=True, dataplane={"workers": 2})
    context, session = tls_context(client), None
    context.maximum_version = version
    for _ in range(4):
        with context.wrap_socket(connect(client, edge), server_hostname=NAME, session=session) as stream:
            stream.sendall(GET)
            assert b'alt-svc: h3=":443"' in stream.recv(1000)
            session = stream.session
    assert (edge.metric("resumptions_total"), edge.metric("tcp_handshakes_total")) == (3, 4)


def test_client_certificates_and_strict_sni_mean_the_same(start_edge, client, certificate, authority):
    guarded, own = authority.issue("guarded.test"), authority.issue("user.test")
    edge = start_edge(tcp=True, tls={"strict_sni": True},
                      certificate=[certificate.table, {**guarded.table, "client_ca": authority.file}])
    request = LAST_GET.replace(NAME.encode(), b"guarded.test")
    assert statuses(exchange(connect_tls(client, edge), request)) == [421]
    with contextlib.suppress(OSError):
        assert exchange(connect_tls(client, edge, name="guarded.test"), request) == b""
    context = tls_context(client)
    context.load_cert_chain(own.chain, own.key)
    stream = context.wrap_socket(connect(client, edge), server_hostname="guarded.test")
    assert statuses(exchange(stream, request)) == [200]
    with pytest.raises(ssl.SSLError, match="UNRECOGNIZED_NAME"):
        connect_tls(client, edge, name="unknown.test")
    edge.wait_for_metric("failed_handshakes_total", 2)


def test_the_plain_port_redirects_and_serves_nothing(start_edge, client, network):
    edge = start_edge(listener=listener(network, http_port=80), route=[{"hosts": NAME, "respond": {}}])
    answers = exchange(connect(client, edge, port=80),
                       b"GET //a%20b?c HTTP/1.1\r\nHost: Example.test:80\r\n\r\n" + POST + b"\r\n" +
                       b"GET / HTTP/1.0\r\nHost: other.test\r\n\r\n")
    assert statuses(answers) == [301, 308, 421]
    assert b"location: https://example.test//a%20b?c\r\n" in answers
    assert statuses(exchange(connect(client, edge, port=80), b"\x16\x03\x01")) == [400]


def test_a_listeners_lists_hold_over_tcp(start_edge, client, network):
    edge = start_edge(listener=listener(network, deny=network.CLIENT))
    with pytest.raises(OSError):
        connect_tls(client, edge)
    assert edge.metric("denied_connections_total") == 1
    assert edge.reload(listener=listener(network)) and curl(client, edge).stdout == "ok"


DOUBTFUL = [
    POST + b"Content-Length: 3\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
    POST + b"Content-Length: 0\r\nContent-Length: 0\r\n\r\n",
    *(POST + b"Content-Length: %s\r\n\r\n" % length
      for length in (b"+0", b"0, 0", b"0x0", b"", b"9" * 30)),
    *(POST + b"Transfer-Encoding: %s\r\n\r\n0\r\n\r\n" % coding
      for coding in (b"gzip, chunked", b"chunked, chunked", b"identity", b"\x0bchunked",
                     b"\r\n chunked")),
    POST + b"Transfer-Encoding : chunked\r\n\r\n0\r\n\r\n",
    POST.replace(b"1.1", b"1.0") + b"Transfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
    *(POST + b"Transfer-Encoding: chunked\r\n\r\n" + body
      for body in (b"0\n\n", b"1\r\nab\r\n0\r\n\r\n", b"-1\r\n", b"0x0\r\n\r\n", b" 0\r\n\r\n",
                   b'1;a="\r\nb\r\n0\r\n\r\n', b"1" + b"0" * 16 + b"\r\n\r\n",
                   b"0\r\nContent-Length: 1\r\n\r\n")),
    POST + b"A: b\nContent-Length: 1\r\n\r\n", POST + b"A: b\rC: d\r\n\r\n", POST + b"A: \0\r\n\r\n",
    POST + b"Host: other.test\r\n\r\n", b"GET / HTTP/1.1\r\n\r\n", GET.replace(b"\r", b""),
    GET.replace(b" / ", b"  / "), b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
]


def test_doubtful_framing_is_refused_and_nothing_after_it_is_read(start_edge, start_backend, client):
    backend = start_backend()
    edge = start_edge(tcp=True, **backend.sections)
    for request in DOUBTFUL:
        assert statuses(exchange(connect_tls(client, edge), request + GET)) == [400], request
    assert statuses(exchange(connect_tls(client, edge), POST + b"A: b\r\n" * 20_000)) == [431]
    assert curl(client, edge, path="/last").stdout == "hello"
    assert [request.path for request in backend.requests] == ["/last"]


def test_pipelined_requests_are_answered_in_order_and_an_unread_body_is_no_request(start_edge, client,
                                                                                   start_backend):
    backend = start_backend(lambda request: f"<{request.path}>")
    edge = start_edge(tcp=True, **{**backend.sections, "route": [
        {"pool": "web"}, {"methods": "POST", "respond": {"body": "<own>"}}]})
    hidden = GET.replace(b" / ", b" /hidden ")
    answers = exchange(connect_tls(client, edge),
                       GET.replace(b" / ", b" https://example.test/1 ") +
                       POST + b"Content-Length: %d\r\n\r\n" % len(hidden) + hidden + LAST_GET)
    assert re.findall(rb"<.*?>", answers) == [b"</1>", b"<own>", b"</>"]


def test_a_websocket_over_http1(start_edge, client, origin):
    stream = connect_tls(client, start_edge(tcp=True, **one_pool(origin.endpoint)))
    stream.sendall(GET[:-2] + b"Connection: keep-alive, Upgrade\r\nUpgrade: websocket\r\n"
                              b"Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\n")
    peer = origin.accept().agree_to_websocket()
    head = stream.recv(1000)
    assert statuses(head) == [101] and b"s3pPLMBiTxaQ9kYGzzhZRbK+xOo=" in head  # RFC 6455 §1.3
    stream.sendall(b"ping")
    assert peer.file.read(4) == b"ping"
    peer.send("pong").close()
    assert read_to_close(stream) == b"pong"


def test_slow_clients_are_timed_out(start_edge, start_backend, client):
    edge = start_edge(tcp=True, **start_backend(bytes(32 << 20)).sections, transport={
        "handshake_timeout": "2s", "header_timeout": "200ms", "send_timeout": "200ms"})
    silent, slow, deaf = connect(client, edge), connect_tls(client, edge), connect_tls(client, edge)
    slow.sendall(GET[:-2])
    deaf.sendall(GET)
    unfinished = Connection(connect_tls(client, edge, "h2"), client_side=True)
    unfinished.socket.sendall(frame(1, b"\x82", stream=1))
    assert b"\0\0\0\x0b" in read_to_close(unfinished.socket)  # ENHANCE_YOUR_CALM
    assert read_to_close(silent) == read_to_close(slow) == b""
    edge.wait_for_metric("closed_connections_total", 3, cause="stalled")
    wait_until(lambda: edge.metric("tcp_connections") == edge.metric("connection_memory_bytes") == 0)


@pytest.mark.parametrize("flood", [
    frame(6, bytes(8)), frame(4), frame(8, b"\0\0\0\1"), frame(2, bytes(5), stream=1), frame(0x77), None,
], ids=["PING", "SETTINGS", "WINDOW_UPDATE", "PRIORITY", "unknown", "CONTINUATION"])
def test_a_flood_of_frames_ends_its_connection(start_edge, client, flood):
    edge = start_edge(tcp=True, transport={"max_useless_packets": 1000})
    stream = Connection(connect_tls(client, edge, "h2"), client_side=True).socket
    with contextlib.suppress(OSError):
        stream.sendall(flood * 100_000 if flood else frame(1, b"\x82",
                                                           stream=1) + frame(9, stream=1) * 100_000)
    read_to_close(stream)
    edge.wait_for_metric("closed_connections_total")
    assert edge.metric("closed_connections_total", cause="peer") == 0
    assert curl(client, edge).stdout == "ok"


def test_rapid_resets_do_not_reach_the_backend_rapidly(start_edge, client, origin):
    edge = start_edge(tcp=True, transport={"max_streams": 10, "cancel_rate": 1},
                      **one_pool(origin.endpoint))
    peer = Connection(connect_tls(client, edge, "h2"), client_side=True)
    for stream in range(1, 10_000, 2):
        peer.h2.send_headers(stream, HEAD, end_stream=True)
        peer.h2.reset_stream(stream)
    with contextlib.suppress(OSError):
        peer.flush()
    edge.wait_for_metric("delayed_streams_total")
    assert edge.metric("backend_connections_opened_total") < 100


def test_max_requests_ends_a_connection_without_losing_one(start_edge, client):
    edge = start_edge(tcp=True, transport={"max_requests": 5})
    site = Http1Frames(client, edge)
    assert [site.get().body for _ in range(20)] == [b"ok"] * 20
    peer = Connection(connect_tls(client, edge, "h2"), client_side=True)
    for stream in range(1, 10, 2):
        peer.h2.send_headers(stream, HEAD, end_stream=True)
    peer.flush()
    assert peer.wait(events.ConnectionTerminated).error_code == 0
    edge.wait_for_metric("closed_connections_total", 3, cause="lifetime")


@pytest.mark.threads
@pytest.mark.parametrize("owned", [False, True], ids=["bridged", "the host's address"])
def test_upgrades_and_a_drain_lose_no_request(start_edge, client, network, owned):
    host = network.add_host(network.EDGE, network.EDGE6) if owned else network.host
    origin = Origin(host)
    edge = start_edge(tcp=True, control=True, host=host, **one_pool(origin.endpoint))
    held = []
    for workers, kind in ((2, Http1Frames), (1, Http2Frames), (None, Http2Frames)):
        held.append((kind(client, edge).open().end(), origin.accept()))
        if workers:
            edge.upgrade(dataplane={**edge.sections["dataplane"], "workers": workers})
    edge.process.send_signal(signal.SIGTERM)
    edge.process.wait_for_log("Draining")
    with pytest.raises(ConnectionRefusedError):
        connect(client, edge)
    for stream, peer in held:
        peer.answer()
        assert stream.wait().body == b"ok"
    assert [process.wait(PATIENCE) for process in [*edge.old, edge.process]] == [0, 0, 0]


def test_a_reload_leaves_new_ports_to_an_upgrade(start_edge, client, network):
    edge = start_edge(control=True, listener=listener(network, tcp=False))
    assert edge.reload(listener=listener(network)) and edge.status()["pending_keys"]
    edge.upgrade()
    assert curl(client, edge).stdout == "ok"


def test_a_name_is_passed_through_with_a_proxy_header_that_only_a_trusting_listener_believes(
        start_edge, client, network, authority):
    inner = start_edge(host=network.add_host("192.0.2.21"), address="192.0.2.21",
                       listener=[{"address": "192.0.2.21:443", "tcp": True,
                                  "proxy_protocol_from": "192.0.2.2"}],
                       route=[{"redirect": {"to": "/{client_ip}"}}])
    pool = {"protocol": "quic", "servers": ["192.0.2.21:443"], "tcp": True, "tcp_proxy_protocol": True}
    own = authority.issue("own.test")
    edge = start_edge(tcp=True, host=network.add_host("192.0.2.2"), certificate=[own.table],
                      pool={"in": pool},
                      route=[{"hosts": NAME, "pool": "in"}, {"respond": {"body": "front"}}])
    for version in ("--http2", "--http1.1"):
        assert f"location: /{network.CLIENT}\n" in curl(client, edge, version, "-i").stdout
    assert edge.metric("tcp_passthrough_connections_total") == 2
    assert exchange(connect_tls(client, edge, name="own.test"),
                    LAST_GET.replace(NAME.encode(), b"own.test")).endswith(b"front")
    assert curl(client, inner, "--haproxy-protocol", check=False).returncode != 0

    assert inner.reload(listener=[{**inner.sections["listener"][0],
                                   "proxy_protocol_from": network.CLIENT}])
    stream = connect(client, inner)
    stream.sendall(b"PROXY TCP4 198.51.100.7 192.0.2.21 1234 443\r\n")
    stream = tls_context(client).wrap_socket(stream, server_hostname=NAME)
    assert b"/198.51.100.7\r\n" in exchange(stream, LAST_GET)
    assert inner.stop() == 0 and curl(client, edge, check=False).returncode != 0
    assert edge.metric("tcp_passthrough_failures_total") == 1


def test_trace_and_the_logs_show_tcp_clients(start_edge, client, network):
    log = network.folder / "connections.log"
    edge = start_edge(tcp=True, control=True, connection_log={"path": log})
    trace = edge.host.start(QUICEDGE, "trace", "-c", edge.file, stdin=subprocess.DEVNULL)
    edge.wait_for_metric("trace_active")
    with pytest.raises(ssl.SSLError):
        connect_tls(client, edge, "gopher")
    trace.wait_for_log("ALPN")
    line = json.loads(wait_until(log.read_text, "a line"))
    assert (line["transport"], line["sni"]) == ("tcp", NAME)


def test_the_bridge_needs_no_more_capabilities_than_the_device(make_edge, client):
    if subprocess.run(["setpriv", "--bounding-set=-sys_admin", "unshare", "--user", "true"]).returncode:
        pytest.skip("this machine has no user namespaces")
    edge = make_edge(tcp=True).start("setpriv", "--bounding-set=-all,+dac_override,+net_raw,+ipc_lock")
    assert curl(client, edge).stdout == "ok"


def test_a_port_in_use_is_named(make_edge, network):
    host = network.add_host(network.EDGE)
    with host.socket(kind=socket.SOCK_STREAM) as other:
        other.bind(("", 443))
        other.listen()
        edge = make_edge(host=host, listener=listener(network))
        for command in ("doctor", "run"):
            done = edge.command(command)
            assert done.returncode == 1
            assert "Cannot listen on TCP 192.0.2.10:443" in done.stdout + done.stderr


def test_check_refuses_tcp_that_cannot_work(make_edge, network):
    def complaints(**sections):
        done = quicedge("check", "-c", make_edge(**sections).file)
        assert done.returncode == 2
        return done.stderr

    assert "used twice" in complaints(listener=listener(network, http_port=443))
    assert "add tcp = true" in complaints(listener=listener(network, tcp=False, http_port=80))
    assert "needs the host to have" in complaints(
        tcp=True, dataplane={"driver": "tap", "reply_to": "gateway", "gateway": network.CLIENT})
    assert "no listener takes TCP" in complaints(**one_pool("192.0.2.21:443", protocol="quic", tcp=True))
