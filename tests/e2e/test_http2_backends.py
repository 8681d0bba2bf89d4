"""Pools with protocol = "http2": frame by frame against python-h2, and with nginx and gRPC."""
import os
import queue
import select
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from h2 import events
from h2.errors import ErrorCodes

from harness import PATIENCE, wait_until
from harness.backends import start_nginx
from harness.edge import one_pool
from harness.h3 import INTERNAL_ERROR, Frames, Requests
from harness.http2 import Bridge, Http2Origin


@pytest.fixture
def origin(network):
    made = Http2Origin(network.host)
    yield made
    made.close()


@pytest.fixture
def connect(frames, origin):
    return lambda **pool: frames(**one_pool(origin.endpoint, protocol="http2", **pool))


def test_requests_share_a_connection_and_are_answered_in_any_order(connect, origin, version):
    site = connect()
    first = site.open("GET", "/a?b", ("te", "trailers"), ("x-forwarded-for", "forged")).end()
    peer = origin.accept()
    one, head = peer.request()
    assert head == {":method": "GET", ":scheme": "http", ":authority": "example.test", ":path": "/a?b",
                    "te": "trailers", "x-forwarded-for": "192.0.2.1", "x-forwarded-proto": "https",
                    "forwarded": "for=192.0.2.1;proto=https", "via": f"{version} quicedge"}
    second = site.open("POST", "/").send("hello").send_fields([("x-sum", "5")]).end()
    two, _ = peer.request()
    assert peer.body(two) == b"hello" and peer.wait(events.TrailersReceived).headers == [("x-sum", "5")]
    peer.h2.send_headers(two, [(":status", "103"), ("link", "</a>")])
    peer.answer(two, b"two", ("x-loose", "trimmed "), end=False)
    peer.h2.send_headers(two, [("x-done", "yes")], end_stream=True)
    peer.flush()
    assert (second.wait().body, second.trailers) == (b"two", [("x-done", "yes")])
    assert (second.interim[0]["link"], second.headers["x-loose"]) == ("</a>", "trimmed")
    peer.answer(one, b"one")
    assert first.wait().body == b"one" and site.edge.metric("backend_connections_opened_total") == 1


def test_a_cancel_or_a_reset_ends_only_its_own_stream(connect, origin):
    site = connect(eject_after=1)
    cancelled = site.open("POST").send("some")
    peer = origin.accept()
    one, _ = peer.request()
    others = [(site.open().end(), peer.request()[0]) for _ in range(3)]
    cancelled.stop_sending().reset()
    reset = peer.wait(events.StreamReset)
    assert (reset.stream_id, reset.error_code) == (one, ErrorCodes.CANCEL)

    peer.h2.reset_stream(others[0][1], ErrorCodes.INTERNAL_ERROR)
    peer.answer(others[1][1], b"half", end=False)
    peer.h2.reset_stream(others[1][1], ErrorCodes.INTERNAL_ERROR)
    peer.answer(others[2][1])
    assert [others[0][0].wait().status, others[1][0].wait().reset_code, others[2][0].wait().body] == [
        502, INTERNAL_ERROR, b"ok"]
    assert site.edge.metric("proxy_failures_total", reason="stream_reset") == 2
    assert site.edge.metric("backend_up") == 1


@pytest.mark.parametrize("how", ["goaway", "refused_stream"])
def test_a_post_that_the_server_has_not_processed_is_sent_again(connect, origin, how):
    site = connect()
    post = site.open("POST").send("once").end()
    peer = origin.accept()
    assert peer.body(stream := peer.request()[0]) == b"once"
    if how == "goaway":
        peer.h2.close_connection(last_stream_id=0)
        peer.flush()
        peer = origin.accept()
    else:
        peer.h2.reset_stream(stream, ErrorCodes.REFUSED_STREAM)
        peer.flush()
    assert peer.body(stream := peer.request()[0]) == b"once"
    peer.answer(stream)
    assert post.wait().body == b"ok" and site.edge.metric("proxy_failures_total") == 0


def test_a_post_that_the_server_may_have_processed_is_not(connect, origin):
    site = connect()
    post = site.open("POST").send("once").end()
    peer = origin.accept()
    peer.body(stream := peer.request()[0])
    peer.h2.close_connection(last_stream_id=stream)
    peer.flush()
    peer.close()
    assert post.wait().status == 502 and site.edge.metric("proxy_retries_total") == 0


def test_a_server_that_refuses_every_stream_is_given_up(connect, origin):
    site = connect()
    get = site.open().end()
    peer = origin.accept()
    for _ in range(4):
        peer.h2.reset_stream(peer.request()[0], ErrorCodes.REFUSED_STREAM)
        peer.flush()
    assert get.wait().status == 502


def test_requests_above_the_servers_stream_limit_get_another_connection(connect, origin):
    site = connect()
    streams = [site.open().end() for _ in range(3)]
    site.edge.wait_for_metric("backend_requests_active", 3)
    held = []
    for count in (2, 1):
        peer = origin.accept(max_concurrent_streams=2)
        held += [(peer, peer.request()[0]) for _ in range(count)]
    for peer, stream in held:
        peer.answer(stream)
    assert [stream.wait().body for stream in streams] == [b"ok"] * 3


def test_a_request_with_huge_headers_cannot_cost_the_others_their_connection(connect, origin):
    site = connect(eject_after=1)
    small = site.open().end()
    shared = origin.accept()
    stream, _ = shared.request()
    huge = site.open("GET", "/", ("x-big", "a" * 20_000)).end()
    own = origin.accept()
    own.request()
    own.close()
    assert huge.wait().status == 502 and site.edge.metric("backend_up") == 1
    shared.answer(stream)
    assert small.wait().body == b"ok"


def test_a_client_that_does_not_read_stops_its_own_stream_and_no_other(start_edge, client, origin):
    edge = start_edge(**one_pool(origin.endpoint, protocol="http2"), transport={"send_buffer": "64KiB"})
    stalled = client.start(edge, "--quiet")
    peer = origin.accept()
    stream, _ = peer.request()
    peer.h2.send_headers(stream, [(":status", "200")])
    with stalled.process.stalled():
        sent, others = 0, 0
        while (window := min(peer.h2.local_flow_control_window(stream), 16384)) or others < 3:
            assert sent < 2 << 20
            if window:
                peer.h2.send_data(stream, bytes(window))
                peer.flush()
                sent, others = sent + window, 0
            else:  # any credit that is still to come arrives before these requests
                other = client.start(edge)
                peer.answer(peer.request()[0])
                assert other.wait().body == b"ok"
                others += 1
    while not peer.h2.local_flow_control_window(stream):
        peer.wait(events.WindowUpdated, stream)
    peer.h2.end_stream(stream)
    peer.flush()
    assert len(stalled.wait().body) == sent


@pytest.mark.parametrize("version", ["2", "3"])
def test_a_wrong_length_never_gives_the_server_a_whole_request(connect, origin):
    site = connect()
    post = site.open("POST", "/", ("content-length", "4")).send("four")
    peer = origin.accept()
    stream, head = peer.request()
    assert head["content-length"] == "4" and peer.wait(events.DataReceived).data == b"fou"
    post.send("more").end()
    assert isinstance(peer.wait((events.StreamReset, events.DataReceived, events.StreamEnded), stream),
                      events.StreamReset)


@pytest.mark.parametrize("offered", [0, 1])
def test_a_websocket_needs_the_servers_extended_connect(connect, origin, offered):
    site = connect()
    socket = site.open("CONNECT", "/chat", protocol="websocket")
    peer = origin.accept(enable_connect_protocol=offered)
    if not offered:
        assert socket.wait().status == 502
        return
    stream, head = peer.request()
    assert (head[":method"], head[":protocol"], head[":path"]) == ("CONNECT", "websocket", "/chat")
    peer.answer(stream, b"hello", end=False)
    assert socket.wait(lambda: socket.body).body == b"hello"
    socket.send("bye").end()
    assert peer.body(stream) == b"bye"


def test_a_server_of_another_protocol_gives_502_and_a_silent_one_504(start_edge, start_backend, client,
                                                                     origin):
    edge = start_edge(**one_pool(start_backend().endpoint, protocol="http2"))
    assert client.get(edge).status == 502
    edge.process.wait_for_log("does not speak HTTP/2")
    assert edge.reload(**one_pool(origin.endpoint, protocol="http2", connect_timeout="100ms"))
    assert client.get(edge).status == 504


def test_an_idle_connection_is_closed_with_goaway(connect, origin):
    get = connect(keepalive_timeout="100ms").open().end()
    peer = origin.accept()
    peer.answer(peer.request()[0])
    assert get.wait().body == b"ok" and peer.wait(events.ConnectionTerminated).error_code == 0
    assert not select.select([origin.socket], [], [], 0)[0]


def test_tls_has_alpn_and_a_client_certificate(connect, origin, authority):
    theirs, ours = authority.issue("app.test"), authority.issue("edge.test")
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=authority.file)
    tls.load_cert_chain(theirs.chain, theirs.key)
    tls.verify_mode = ssl.CERT_REQUIRED
    tls.set_alpn_protocols(["http/1.1", "h2"])
    get = connect(tls=True, tls_ca=authority.file, tls_server_name="app.test",
                  tls_client_chain=ours.chain, tls_client_key=ours.key).open().end()
    peer = origin.accept(tls)
    assert peer.socket.selected_alpn_protocol() == "h2"
    assert peer.socket.getpeercert()["subjectAltName"] == (("DNS", "edge.test"),)
    stream, head = peer.request()
    peer.answer(stream)
    assert head[":scheme"] == "https" and get.wait().body == b"ok"


def test_nginx_gets_uploads_downloads_and_many_requests_through_its_goaways(start_edge, client, network):
    (network.folder / "in").write_bytes(big := os.urandom(8 << 20))
    start_nginx(network.host, f"listen 127.0.0.1:8081 http2; keepalive_requests 300; dav_methods PUT;"
                              f"root {network.folder}; location = / {{ return 200 ok; }}")
    edge = start_edge(**one_pool("127.0.0.1:8081", protocol="http2", health_check={}))
    client.get(edge, "/out", "--quiet", "--http-method=PUT", f"--data={network.folder}/in")
    assert client.get(edge, "/out", "--quiet").body == big
    assert Requests(client, edge).load(3000) == {"GET 200": 3000}
    assert edge.metric("backend_connections_opened_total") < 100
    assert edge.status()["backends"][0]["state"] == "up"


class Greeter(grpc.GenericRpcHandler):
    """Every kind of call, and the health service. The messages are plain bytes."""

    serving, cancelled = True, None

    def service(self, call):
        return {"/g/one": grpc.unary_unary_rpc_method_handler(self.one),
                "/g/down": grpc.unary_stream_rpc_method_handler(lambda word, _: iter(word.split())),
                "/g/up": grpc.stream_unary_rpc_method_handler(lambda words, _: b"+".join(words)),
                "/g/both": grpc.stream_stream_rpc_method_handler(self.both),
                "/grpc.health.v1.Health/Check": grpc.unary_unary_rpc_method_handler(self.check),
                }.get(call.method)

    def one(self, word, call):
        call.set_trailing_metadata([("x-seen", dict(call.invocation_metadata())["x-user"])])
        if not word:
            call.abort(grpc.StatusCode.INVALID_ARGUMENT, "say something")
        return word.upper()

    def both(self, words, call):
        call.add_callback(self.cancelled.set)
        return (word.upper() for word in words)

    def check(self, request, call):
        if request != b"\n\x07greeter":
            call.abort(grpc.StatusCode.NOT_FOUND, "")
        return b"\x08\x01" if self.serving else b"\x08\x02"


@pytest.fixture
def greeter(tmp_path):
    made = Greeter()
    made.cancelled, made.endpoint = threading.Event(), f"unix:{tmp_path}/grpc"
    server = grpc.server(ThreadPoolExecutor(4), [made])
    server.add_insecure_port(made.endpoint)
    server.start()
    yield made
    server.stop(0).wait()


def make_every_kind_of_call(channel, greeter):
    options = {"timeout": PATIENCE, "metadata": [("x-user", "me")]}
    answer, call = channel.unary_unary("/g/one").with_call(b"hi", **options)
    assert answer == b"HI" and ("x-seen", "me") in call.trailing_metadata()
    with pytest.raises(grpc.RpcError) as failure:
        channel.unary_unary("/g/one")(b"", **options)
    assert (failure.value.code(), failure.value.details()) == (
        grpc.StatusCode.INVALID_ARGUMENT, "say something")
    assert list(channel.unary_stream("/g/down")(b"a b c", **options)) == [b"a", b"b", b"c"]
    assert channel.stream_unary("/g/up")(iter([b"a", b"b"]), **options) == b"a+b"

    words = queue.Queue()
    answers = channel.stream_stream("/g/both")(iter(words.get, None), **options)
    for word in (b"ping", b"pong"):  # each answer comes before the next request
        words.put(word)
        assert next(answers) == word.upper()
    answers.cancel()
    words.put(None)
    assert greeter.cancelled.wait(PATIENCE)


def test_all_four_kinds_of_grpc_call_work(start_edge, client, greeter):
    bridge = Bridge(Frames(client, start_edge(**one_pool(greeter.endpoint, protocol="http2"))))
    with grpc.insecure_channel(bridge.endpoint, [("grpc.enable_http_proxy", 0)]) as channel:
        make_every_kind_of_call(channel, greeter)


def test_a_grpc_client_works_over_tcp(start_edge, client, network, greeter):
    edge = start_edge(tcp=True, **one_pool(greeter.endpoint, protocol="http2"))
    trust = grpc.ssl_channel_credentials(client.authority.file.read_bytes())
    # gRPC connects from threads of its own, which are not in the client's namespace.
    path = network.folder / "to-edge"
    network.client.start("socat", f"UNIX-LISTEN:{path}", f"TCP:{edge.address}:443")
    wait_until(path.exists, "socat")
    options = [("grpc.ssl_target_name_override", "example.test"), ("grpc.enable_http_proxy", 0)]
    with grpc.secure_channel(f"unix:{path}", trust, options) as channel:
        make_every_kind_of_call(channel, greeter)


def test_the_grpc_health_check_follows_the_servers_own_word(start_edge, greeter):
    def pool(service):
        check = {"grpc": True, "grpc_service": service, "interval": "50ms", "timeout": "20s", "fall": 1}
        return one_pool(greeter.endpoint, protocol="http2", health_check=check)

    def wait_for(state, result):
        def shown():
            (server,) = edge.status()["backends"]
            return server["state"] == state and result in server["last_check"]["result"]
        wait_until(shown, result)

    edge = start_edge(**pool("greeter"))
    wait_for("up", "passed")
    greeter.serving = False
    wait_for("down", "not SERVING")
    assert edge.reload(**pool("other"))
    wait_for("down", "does not know this service")
