"""Clients that finish their handshake, and then misbehave."""
import re
import socket

import pytest

from harness import V1, quic, wait_until
from harness.backends import start_nginx
from harness.edge import one_pool, with_mount
from harness.h3 import Crowd, Frames, Requests
from harness.relay import Relay

MIB = 1 << 20
SO_RCVBUFFORCE = 33
GOAWAY = re.compile(r"frm rx .* id=0x3 fin=0 offset=[1-9]")  # more on the control stream


@pytest.fixture
def site(network, origin):
    """Sections for /large, which has 120 kB, and for /silent, which never answers."""
    (network.folder / "large").write_bytes(b"x" * 120_000)
    start_nginx(network.host, f"root {network.folder};")
    return {"route": [{"respond": {"body": "ok"}}, {"path_prefix": "/large", "pool": "web"},
                      {"path_prefix": "/silent", "pool": "silent"}],
            "pool": {"web": {"servers": ["127.0.0.1:8080"]}, "silent": {"servers": [origin.endpoint]}}}


def closed(edge, cause):
    return edge.metric("closed_connections_total", cause=cause)


def assert_memory_returns(edge, crowd, before):
    crowd.close()
    # Any close that was lost leaves its connection to the idle timeout.
    wait_until(lambda: edge.resident_bytes < before + 48 * MIB, "memory to come back", timeout=90)


@pytest.mark.unsanitized("it measures resident memory")
def test_one_prefix_holds_at_most_256_mib_of_unread_responses(start_edge, client, site):
    edge = start_edge(**site)
    before, neighbour = edge.resident_bytes, Requests(client, edge)
    crowd = Crowd(client, edge, 300, "unread")
    assert crowd.wait() == 300
    edge.wait_for_metric("closed_connections_total", cause="prefix_buffers")
    assert neighbour.load(200, "/large", parallel=8) == {"GET 200": 200}
    assert edge.peak_resident_bytes - before < 300 * MIB
    assert_memory_returns(edge, crowd, before)


@pytest.mark.unsanitized("it measures resident memory")
def test_under_a_limit_of_512_mib_1000_hostile_connections_leave_a_client_served(
        make_edge, client, site, tmp_path):
    groups = tmp_path / "cgroup"
    (groups / "memory").mkdir(parents=True)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        (groups / name).write_text(f"{512 * MIB}\n")
    edge = make_edge(**site, dataplane={"workers": 2}).start(*with_mount(groups, "/sys/fs/cgroup"))
    assert 128 * MIB < edge.metric("connection_memory_limit_bytes") < 300 * MIB
    before, good = edge.resident_bytes, Requests(client, edge)
    result = good.start("load", methods=["GET"], path="/large", count=10**9, parallel=1)

    crowd = Crowd(client, edge, 1000, "unread", "headers", "unread", "idle", "headers", "unread",
                  "waiting", "unread", "headers", "upload", networks=5)
    assert crowd.wait() == 1000
    edge.wait_for_metric("closed_connections_total", 100, cause="max_memory")
    assert client.get(edge).body == b"ok"
    good.halt()
    assert set(result()["outcomes"]) == {"GET 200"}
    print(f"the peak was {edge.peak_resident_bytes / MIB:.0f} MiB")
    assert edge.peak_resident_bytes < 448 * MIB
    assert_memory_returns(edge, crowd, before)


@pytest.mark.threads
def test_workers_share_a_prefixs_limits_and_other_prefixes_keep_theirs(start_edge, client, site):
    edge = start_edge(**site, dataplane={"workers": 3},
                      admission={"prefix_buffers": "8MiB", "prefix_connections": 20})
    crowd = Crowd(client, edge, 25, "idle")
    crowd.wait()
    wait_until(lambda: closed(edge, "prefix_connections") == 5, "five too many")
    assert client.get(edge).body == b"ok"
    crowd.close()
    wait_until(lambda: edge.metric("connection_memory_bytes") == 0, "the accounts to close")

    Crowd(client, edge, 12, "headers").wait()
    edge.wait_for_metric("closed_connections_total", cause="prefix_buffers")
    wait_until(lambda: edge.metric("connection_memory_bytes") < 9 * MIB, "the heaviest to go")
    assert len(client.get(edge, "/large").body) == 120_000


@pytest.mark.unsanitized("it makes 10,000 handshakes")
def test_10000_ordinary_connections_from_one_address_are_served(start_edge, load, site, network):
    edge = start_edge(**site)
    result = load(edge, "--sources", "198.18.0.1/32", "--seconds", 100, "--rate", 1900, "get",
                  "--expect", network.folder / "large", "--path", "/large", "--connections", 10_000,
                  "--parallel", 16, "--leave-open")
    assert (result["right"], result["wrong"]) == (10_000, 0)
    assert edge.metric("closed_connections_total") == closed(edge, "idle")


def test_headers_that_never_end_and_a_response_that_is_never_read_time_out(start_edge, client, site):
    edge = start_edge(**site, transport={"header_timeout": "1s", "send_timeout": "2s"})
    Crowd(client, edge, 2, "headers", "unread").wait()
    edge.wait_for_metric("request_timeouts_total", 16, timeout="header_timeout")
    edge.wait_for_metric("request_timeouts_total", 32, timeout="send_timeout")
    wait_until(lambda: edge.metric("open_requests") == 0, "the streams to close")


def test_a_prefixs_last_requests_are_kept_for_connections_that_have_few(start_edge, client, site):
    edge = start_edge(**site, admission={"prefix_requests": 16})
    greedy, modest = Frames(client, edge), Frames(client, edge)
    for _ in range(12):
        greedy.open("GET", "/silent").end()
    edge.wait_for_metric("http_requests_active", 12)
    assert (greedy.get().status, modest.get().status) == (503, 200)
    assert edge.metric("refused_requests_total", bound="prefix_requests") == 1


def test_requests_that_never_arrive_whole_do_not_use_up_a_prefixs_requests(start_edge, client, site):
    edge = start_edge(**site, admission={"prefix_requests": 16})
    Crowd(client, edge, 2, "onebyte", "idle").wait()
    edge.wait_for_metric("open_requests", 16)
    neighbour = Crowd(client, edge, 1, "waiting")
    neighbour.wait()
    edge.wait_for_metric("http_requests_active", 8)
    assert edge.metric("refused_requests_total") == 0


def test_uploads_that_a_server_does_not_read_are_charged_with_their_sockets(
        start_edge, client, network, site, origin):
    def in_kernel():
        sockets = network.host.run("ss", "-Htmn", f"dport = :{origin.port}").stdout
        return sum(map(int, re.findall(r",w(\d+)", sockets)))

    def stalled():
        sockets = network.host.run("ss", "-Htin", f"dport = :{origin.port}").stdout
        return sum(int(unsent) >= 100_000 for unsent in re.findall(r"notsent:(\d+)", sockets))

    edge = start_edge(**site, transport={"idle_timeout": "10s"})  # in case a close is lost
    crowd = Crowd(client, edge, 4, "upload")
    # The edge holds a stream's window only once its socket takes no more.
    wait_until(lambda: stalled() == 16 and edge.metric("connection_memory_bytes") > 16 * MIB,
               "all the uploads to stall")
    assert in_kernel() < 16 * 256 * 1024
    crowd.close()
    wait_until(lambda: in_kernel() == 0, "the kernel to let go")


def test_a_reload_that_lowers_the_memory_limit_applies_it_at_once(start_edge, client, site):
    edge = start_edge(**site)
    Crowd(client, edge, 8, "headers").wait()
    edge.wait_for_metric("connection_memory_bytes", 8 * 16 * 60_000)
    assert edge.reload(admission={"max_memory": "4MiB"})
    wait_until(lambda: edge.metric("connection_memory_bytes") < 4 * MIB, "the heaviest to go")
    assert not edge.reload(admission={"prefix_buffers": 256}) and "1MiB" in edge.log


def test_refused_websockets_count_as_cancelled_requests(start_edge, client, site):
    edge = start_edge(**site, transport={"max_streams": 4, "cancel_rate": 1})
    h3 = Frames(client, edge)
    while edge.metric("delayed_streams_total") == 0:
        stream = h3.open("CONNECT", "/large/none", ("sec-websocket-version", "13"), protocol="websocket")
        assert stream.end().wait().status == 404
        assert edge.metric("backend_connections_opened_total") < 100


@pytest.mark.long
def test_a_client_that_cancels_its_requests_is_slowed_down(start_edge, client, site):
    edge = start_edge(**site, transport={"max_streams": 10, "cancel_rate": 1})
    h3 = Requests(client, edge)
    assert h3.load(1) == {"GET 200": 1}
    h3.start("cancel", path="/silent", count=100_000, parallel=5)
    edge.wait_for_metric("delayed_streams_total", 6)
    cancelled = edge.metric("http_requests_cancelled_total")
    assert 40 < cancelled <= 40 + 10 + edge.metric("uptime_seconds")
    edge.wait_for_metric("http_requests_cancelled_total", cancelled + 1)
    assert client.get(edge).body == b"ok"


def test_without_local_ports_a_request_gets_503_and_its_backend_is_not_blamed(
        start_edge, client, network, origin):
    edge = start_edge(**one_pool(origin.endpoint, eject_after=1))
    h3, ports = Frames(client, edge), "net/ipv4/ip_local_port_range"
    network.host.sysctl(ports, "20000 20001")
    held = [(h3.open().end(), origin.accept()) for _ in range(2)]
    assert h3.get().status == 503
    network.host.sysctl(ports, "32768 60999")
    assert (edge.metric("backend_up"), edge.metric("backend_failures_total")) == (1, 0)
    for stream, peer in held:
        assert peer.answer() and stream.wait().body == b"ok"


def test_a_request_with_too_many_headers_gets_431(start_edge, client):
    h3 = Frames(client, start_edge(transport={"max_headers": 50}))
    assert [h3.get("/", *[("a", "")] * count).status for count in (50, 51)] == [200, 431]


def test_a_request_with_too_many_trailers_is_reset(start_edge, client, site):
    h3 = Frames(client, start_edge(**site, transport={"max_headers": 50}))
    stream = h3.open("POST", "/silent").send("a").send_fields([("a", "")] * 51).end()
    assert stream.wait().reset_code == 0x107


@pytest.mark.parametrize("limit", [{"max_requests": 3}, {"max_age": "2s"}], ids=["requests", "age"])
def test_a_connection_at_its_limit_gets_goaway_and_finishes_its_requests(
        start_edge, client, origin, limit):
    edge = start_edge(**one_pool(origin.endpoint), transport=limit)
    fetch = client.start(edge, "--nstreams=3", stay=True)
    peers = [origin.accept() for _ in range(3)]
    wait_until(lambda: GOAWAY.search(fetch.log), "GOAWAY")
    for peer in peers:
        peer.answer()
    assert (fetch.wait().statuses, fetch.close_code) == ([200] * 3, 0x100)
    assert closed(edge, "lifetime") == 1


def test_a_new_address_is_the_clients_only_once_it_is_validated(
        start_edge, start_backend, client, network):
    class Moves(Relay):
        moved = deaf = False

        def up(self, datagram):
            if self.moved and len(self.backs) == 1:
                self.rebind()
                self.back.bind(("192.0.2.77", 0))
            super().up(datagram)

        def down(self, datagram):
            if not self.deaf:
                super().down(datagram)

    network.client.ip("address add 192.0.2.77/24 dev eth0")
    backend = start_backend()
    edge = start_edge(**backend.sections)
    with Moves(network, edge) as relay:
        h3 = Frames(client, relay)
        assert h3.get().status == 200
        relay.deaf = relay.moved = True
        waiting = h3.open("GET", "/unvalidated").end()
        assert backend.wait_for_request("/unvalidated").headers["X-Forwarded-For"] == network.CLIENT
        relay.deaf = False
        assert waiting.wait().status == 200
        wait_until(lambda: h3.get() and backend.requests[-1].headers["X-Forwarded-For"] == "192.0.2.77",
                   "the new address to count")
    assert edge.metric("migrations_total") >= 1


def test_second_client_hellos_count_toward_the_handshakes_of_a_turn(start_edge, network):
    edge = start_edge(admission={"handshakes_per_turn": 1})
    second = quic.client_hello()
    first = quic.client_hello(key_share=False)
    callers = [quic.Caller(network.client, edge) for _ in range(8)]
    ours = quic.Keys.initial(V1, b"original", "client")
    retries = [caller.ask(quic.initial(quic.crypto_frame(first))) for caller in callers]
    assert edge.metric("handshake_limit_turns_total") == 0
    with edge.process.stalled():
        for caller, retry in zip(callers, retries):
            caller.send(quic.initial(quic.crypto_frame(first + second, len(first)), dcid=retry.scid,
                                     number=1, keys=ours))
    for caller in callers:
        wait_until(lambda: any(p.kind == "handshake" for p in quic.packets(caller.receive())))
    assert edge.metric("handshake_limit_turns_total") >= 1


def test_in_a_flood_a_client_with_a_token_overtakes_those_without(start_edge, network, client):
    edge = start_edge(admission={"retry": "always"})
    h3, hello = Frames(client, edge), quic.crypto_frame(quic.client_hello())
    assert h3.get().status == 200
    caller = quic.Caller(network.client, edge)
    caller.socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 16 * MIB)
    retry = caller.ask(quic.initial(hello))
    forged = [quic.initial(hello, dcid=b"forged %d" % n, token=b"junk" * (n % 2)) for n in range(2000)]
    with edge.process.stalled():
        for datagram in forged:
            caller.send(datagram)
        caller.send(quic.initial(hello, dcid=retry.scid, token=retry.token))
    kinds = []
    while kinds.count("retry") < len(forged):
        kinds += [packet.kind for packet in quic.packets(caller.receive())[:1]]
    # Those that came in the first millisecond were answered at once.
    assert kinds[kinds.index("initial"):].count("retry") > edge.metric("queued_packets_total") / 2 > 0
    assert h3.get().status == 200
