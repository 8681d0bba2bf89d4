"""A route's rules, each through the real binary."""
import gzip
import json
import random
import re
import threading
import zlib

import brotli
import pytest
import zstandard

from harness import PATIENCE, wait_until
from harness.clients import NAME
from harness.h3 import Frames
from harness.relay import Relay

HSTS = {"set": {"Strict-Transport-Security": "max-age=1"}}
TEXT = " ".join(map(str, range(200_000))).encode()


@pytest.fixture(params=["http1", "http2"])
def backend(request, start_backend):
    return start_backend(lambda got: got.path, protocol=request.param)


@pytest.fixture
def connect(request, frames):
    """Starts an edge with these routes, and connects. With a `backend`, the pool "web" is that."""
    pool = request.getfixturevalue("backend").sections if "backend" in request.fixturenames else {}
    return lambda *routes, **sections: frames(**{**pool, "route": routes, **sections})


def says(body, **keys):
    return {"respond": {"body": body}, **keys}


def test_a_redirect_keeps_path_and_query_and_a_clients_text_cannot_change_where_it_leads(connect):
    site = connect(
        {"redirect": {"to": "https://www.{host}{path}{query}"}},
        {"path_prefix": "/old", "replace_prefix": "/",
         "redirect": {"to": "{path}{query}", "status": 301}},
        {"path_prefix": "/in", "redirect": {"to": "/login?next={path}{query}&a=b", "status": 302}})

    def location(path):
        response = site.get(path, authority="Example.test:443")
        return response.status, response.headers["location"]

    assert location("/a%20b/?c=d&e") == (308, "https://www.example.test/a%20b/?c=d&e")
    assert location('/caf\xe9"<>') == (308, "https://www.example.test/caf%E9%22%3C%3E")
    assert location("/old/page?q") == (301, "/page?q")
    assert location("/old//evil.test") == (301, "/evil.test")
    assert location("/old/\\evil.test") == (301, "/%5Cevil.test")
    assert location("/in?x=1&a=c") == (302, "/login?next=%2Fin%3Fx%3D1%26a%3Dc&a=b")


def test_a_prefix_is_replaced_and_the_rest_stays_as_the_client_wrote_it(connect, backend):
    site = connect({"path_prefix": "/api", "replace_prefix": "/", "pool": "web"},
                   {"path_prefix": "/a/b/", "replace_prefix": "/v2", "pool": "web"},
                   {"hosts": ["app.example.test"], "replace_prefix": "/app/", "pool": "web"})
    expected = {"/api": "/", "/api?x": "/?x", "/api/users/": "/users/", "/%61pi/x": "/x",
                "/api/a%2Fb;c//d?e=%2e/../f": "/a%2Fb;c//d?e=%2e/../f", "/x/../api/y": "/y",
                "/a/b/": "/v2/", "//a;p//b/c": "/v2/c"}
    assert {path: site.get(path).body.decode() for path in expected} == expected
    for path in ("/secret", "/../secret", "/%2e%2e/secret"):
        assert site.get(path, authority="app.example.test").body == b"/app/secret"


def test_routes_match_by_exact_path_method_and_header(connect):
    site = connect(says("any"), says("exact", path="/a"), says("under", path_prefix="/a"),
                   says("write", path_prefix="/a", methods=["post", "PUT"]),
                   says("read", path="/r", methods="GET"),
                   says("canary", match_headers={"X-Canary": ["1", "yes"]}))
    assert [site.get(path).body for path in ("/a", "/%61?q", "/a/", "/ab")] == [
        b"exact", b"exact", b"under", b"any"]
    assert [site.get("/a/b", method=method).body for method in ("POST", "put", "DELETE")] == [
        b"write", b"write", b"under"]
    assert site.get("/r", method="HEAD").headers["content-length"] == "4"
    assert [site.get("/", ("x-canary", value)).body for value in ("yes", "no")] == [b"canary", b"any"]
    assert site.edge.metric("route_requests_total", route="*/a POST,PUT", status="2xx") == 2


def test_allow_and_deny_take_100000_prefixes_and_deny_wins(connect, frames, network, tmp_path):
    many = [f"10.{i >> 16}.{i >> 8 & 255}.{i & 255}" for i in range(0, 100_000, 2)]
    many += [f"2001:db9:{i:x}::/48 ; listed" for i in range(50_000)]
    (tmp_path / "list").write_text("\n".join(["# ours", *many, f"{network.CLIENT}/32", ""]))
    four = connect(says("in", path="/allow", allow_file=tmp_path / "list"),
                   says("in", path="/deny", deny_file=tmp_path / "list"),
                   says("in", path="/both", allow="all", deny=["2001:db8::/32"]))
    six = frames(four.edge, network.EDGE6)
    paths = ("/allow", "/deny", "/both")
    assert [four.get(path).status for path in paths] == [200, 403, 200]
    assert [six.get(path).status for path in paths] == [403, 200, 403]
    assert four.edge.metric("route_refusals_total", rule="access") == 3

    (tmp_path / "list").write_text("192.0.2.0/24\n192.0.2.300\n")
    assert not four.edge.reload() and "line 2 of this file" in four.edge.log
    (tmp_path / "list").write_text("2001:db8::/64\n")
    assert four.edge.reload() and [each.get("/allow").status for each in (four, six)] == [403, 200]


def test_a_listener_drops_a_denied_client_before_it_reads_the_packet(start_edge, client, network):
    def listeners(**keys):
        return [{"address": f"{network.EDGE}:443", **keys}, {"address": f"[{network.EDGE6}]:443"}]

    edge = start_edge(listener=listeners(allow="198.51.100.0/24"))
    with network.client.socket() as sender:
        sender.sendto(b"\xc0\0\0\0\1\x08" + bytes(1300), (network.EDGE, 443))
    edge.wait_for_metric("dropped_packets_total", reason="denied")
    assert edge.metric("dropped_packets_total", reason="undecryptable_initial") == 0
    waiting = client.start(edge)
    edge.wait_for_metric("dropped_packets_total", 2, reason="denied")
    assert client.get(edge, address=network.EDGE6).body == b"ok"
    assert edge.reload(listener=listeners(allow=network.CLIENT)) and waiting.wait().body == b"ok"


def test_a_passthrough_route_refuses_a_denied_client(start_edge, client, network):
    edge = start_edge(route=[{"pool": "quic"}], route_defaults={"deny": network.CLIENT},
                      pool={"quic": {"protocol": "quic", "servers": ["192.0.2.21:443"]}})
    assert client.get(edge).close_code == 2 and edge.metric("denied_connections_total") == 1


def test_early_data_waits_for_the_handshake_where_the_address_matters(start_edge, backend, network,
                                                                      client, tmp_path):
    class Deaf(Relay):
        hears = False

        def down(self, datagram):
            if self.hears:
                super().down(datagram)

    memory = [f"--session-file={tmp_path}/session", f"--tp-file={tmp_path}/parameters",
              "--wait-for-ticket"]
    routes = [{"pool": "web"}, {"pool": "web", "path": "/inside", "allow": "all"}]
    edge = start_edge(tls={"early_data": True}, **{**backend.sections, "route": routes})
    client.get(edge, *memory)
    with Deaf(network, edge) as relay:
        fetch = client.start(relay, *memory, "/inside", "/outside")
        backend.wait_for_request("/outside")
        assert [request.path for request in backend.requests] == ["/", "/outside"]
        relay.hears = True
        assert fetch.wait().statuses == [200, 200]


def test_a_rate_limit_holds_over_workers_connections_reloads_and_an_ipv6_network(frames, network):
    limit = {"requests": 1, "per": "1h", "burst": 10}
    edge = frames(dataplane={"workers": 3},
                  route=[says("ok", rate_limit=limit), says("", path="/free")]).edge
    connections = [frames(edge) for _ in range(6)]
    answers = [stream.wait() for stream in [each.open().end() for each in connections * 5]]
    assert sorted(answer.status for answer in answers) == [200] * 10 + [429] * 20
    assert edge.reload()
    refused = connections[0].get()
    assert refused.status == 429 and 3000 < int(refused.headers["retry-after"]) <= 3600
    assert connections[0].get("/free").status == 200
    assert edge.metric("route_refusals_total", rule="rate_limit") == 21

    statuses = []
    for source in ("2001:db8::a:1", "2001:db8::b:2"):
        network.client.ip(f"address add {source}/64 dev eth0 nodad",
                          f"route replace {network.EDGE6} dev eth0 src {source}")
        six = frames(edge, network.EDGE6)
        statuses += [six.get().status for _ in range(6)]
    assert statuses == [200] * 10 + [429] * 2


def test_a_limited_client_is_let_in_again(connect):
    site = connect(says("ok", rate_limit={"requests": 5}))
    wait_until(lambda: site.get().status == 429, "the limit", pause=0)
    wait_until(lambda: site.get().status == 200, "the limit's end")


def test_max_body_holds_with_and_without_a_length(connect, origin):
    site = connect({"pool": "web", "max_body": 10}, pool={"web": {"servers": [origin.endpoint]}})
    assert site.open("POST", "/", ("content-length", "11")).wait().status == 413
    fits = site.open("POST").send("0123456789").end()
    peer = origin.accept()
    assert b"".join(peer.chunks()) == b"0123456789"
    peer.answer()
    assert fits.wait().status == 200

    grows = site.open("POST").send("01234")
    assert next(peer.read_head().chunks()) == b"01234"
    assert grows.send("567890").end().wait().status == 413
    assert peer.read_to_close() == b"\r\n"
    assert site.edge.metric("route_refusals_total", rule="max_body") == 2


@pytest.mark.parametrize("log_format", ["json", "combined"])
def test_headers_take_placeholders_and_the_request_id_is_in_the_log(connect, backend, tmp_path,
                                                                    version, log_format):
    log = tmp_path / "access.log"
    formats = {"X-Real-IP": "{client_ip}", "X-ID": "{request_id}", "X-Subject": "{client_subject}",
               "X-All": "{method} {host} {path} {query} {sni} {tls_version} {{{client_port}}}",
               "X-Protocol": "{protocol}"}
    site = connect({"pool": "web", "request_headers": {"format": formats, "set": {"X-Plain": "{host}"}},
                    "response_headers": {"format": {"X-ID": "{request_id}"}}},
                   access_log={"path": log, "format": log_format})
    answers = [site.get("/caf\xe9?{host}", ("x-id", "forged"), ("x-subject", "forged"))
               for _ in range(2)]
    headers = backend.requests[0].headers
    assert headers["X-Protocol"] == f"HTTP/{float(version)}"
    assert re.fullmatch(r"GET example.test /caf%E9 \?{host} example.test TLSv1.3 {\d+}",
                        headers["X-All"])
    assert (headers["X-Real-IP"], headers["X-Plain"], headers["X-Subject"]) == ("192.0.2.1", "{host}",
                                                                                None)
    first, second = (answer.headers["x-id"] for answer in answers)
    assert headers.get_all("X-ID") == [first] and first != second and re.fullmatch("[0-9a-f]{32}", first)
    wait_until(lambda: second in log.read_text(), "the log")
    line = log.read_text().splitlines()[0]
    assert first == (json.loads(line)["request_id"] if log_format == "json" else line.split('"')[-2])


def test_a_client_certificates_subject_stays_text(start_edge, backend, client, certificate, authority):
    route = {"pool": "web", "request_headers": {"format": {"X-Subject": "{client_subject}"}}}
    edge = start_edge(certificate=[{**certificate.table, "client_ca": authority.file}],
                      **{**backend.sections, "route": [route]})
    own = authority.issue("user.test", subject="a\r\nX-Admin: 1,b")
    assert client.get(edge, f"--cert={own.chain}", f"--key={own.key}").status == 200
    assert backend.requests[0].headers["X-Subject"] == r"CN=a\0D\0AX-Admin: 1\,b"


def test_defaults_apply_to_every_route_and_to_the_edges_own_answers(connect, tmp_path):
    for name, text in (("lost.html", "<p>lost"), ("down.json", "{}"), ("long.html", "x" * 200_000)):
        (tmp_path / name).write_text(text)
    site = connect(
        says("plain", hosts=NAME, path="/plain"),
        says("own", hosts=NAME, path="/own", max_body=0, response_headers={"set": {"X-Own": "1"}}),
        says("bare", hosts=NAME, path="/bare", response_headers={"remove": "Strict-Transport-Security"}),
        {"hosts": NAME, "path": "/dead", "pool": "web", "error_pages": {"502": tmp_path / "down.json"}},
        {"hosts": NAME, "path": "/closed", "respond": {"status": 503}},
        pool={"web": {"servers": ["127.0.0.1:1"]}},
        route_defaults={"response_headers": HSTS, "max_body": 1,
                        "error_pages": {"404": tmp_path / "lost.html", "503": tmp_path / "long.html"}})
    answers = [site.get(path) for path in ("/plain", "/own", "/none", "/dead", "/closed")]
    answers += [site.get(authority="other.test"), site.get(authority="a..b"),
                site.open("POST", "/plain", ("content-length", "2")).wait()]
    assert [answer.status for answer in answers] == [200, 200, 404, 502, 503, 421, 400, 413]
    assert {answer.headers["strict-transport-security"] for answer in answers} == {"max-age=1"}
    assert [(answer.headers["content-type"][:9], answer.body) for answer in answers[2:5]] == [
        ("text/html", b"<p>lost"), ("applicati", b"{}"), ("text/html", b"x" * 200_000)]
    assert "strict-transport-security" not in site.get("/bare").headers
    assert site.open("POST", "/own", ("content-length", "2")).wait().headers["x-own"] == "1"


DECODERS = {"gzip": gzip.decompress, "br": brotli.decompress,
            "zstd": lambda data: zstandard.ZstdDecompressor().decompressobj().decompress(data)}


def test_each_coding_is_chosen_as_the_client_asks_and_decodes(connect, backend):
    noise = random.Random(1).randbytes(300_000)
    bodies = {"/short": TEXT[:2000], "/long": TEXT, "/noise": noise}
    backend.answer = lambda request: (200, {"ETag": '"1"', "Accept-Ranges": "bytes"},
                                      bodies[request.path])
    site = connect({"pool": "web"}, says("a" * 5000, path="/fixed"), route_defaults={"compress": True})
    for coding, decode in DECODERS.items():
        for path, body in bodies.items():
            got = site.get(path, ("accept-encoding", coding))
            assert got.complete and decode(got.body) == body
            assert (body is noise or len(got.body) < len(body))
            assert [got.headers.get(name) for name in ("content-encoding", "vary", "etag")] == [
                coding, "accept-encoding", 'W/"1"']
            assert not {"content-length", "accept-ranges"} & set(got.headers)
        assert decode(site.get("/fixed", ("accept-encoding", coding)).body) == b"a" * 5000

    asked = {"gzip, br, zstd": "zstd", "GZIP;q=1, br;q=0.5": "gzip", "*, zstd;q=0": "br",
             "deflate": None}
    for offer, coding in asked.items():
        head = site.get("/short", ("accept-encoding", offer), method="HEAD").headers
        assert (head.get("content-encoding"), head["vary"]) == (coding, "accept-encoding")
    assert site.get("/short").headers["etag"] == '"1"'
    assert site.edge.metric("compressed_responses_total") == 12

    backend.answer = (304, {"ETag": '"1"'}, b"")
    assert site.get("/", ("accept-encoding", "br"),
                    ("if-none-match", 'W/"1"')).headers["etag"] == 'W/"1"'


def test_what_must_not_be_compressed_is_left_alone(connect, backend):
    body = TEXT[:2000]
    answers = {"/range": (206, {"Content-Range": "bytes 0-1999/9999"}, body),
               "/events": (200, {"Content-Type": "text/event-stream"}, body),
               "/fixed": (200, {"Cache-Control": "public, no-transform"}, body),
               "/encoded": (200, {"Content-Encoding": "br"}, body),
               "/image": (200, {"Content-Type": "image/png"}, body),
               "/small": (200, {}, body[:99])}
    backend.answer = lambda request: answers[request.path]
    site = connect({"pool": "web",
                    "compress": {"min_size": 100, "types": ["text/*"], "codings": "gzip"}})
    for path, (_, _, sent) in answers.items():
        got = site.get(path, ("accept-encoding", "gzip"))
        assert got.body == sent and "vary" not in got.headers, path


def test_a_compressed_stream_arrives_piece_by_piece_and_keeps_its_trailers(connect, origin):
    site = connect({"pool": "web", "compress": True}, pool={"web": {"servers": [origin.endpoint]}})
    got = site.open("GET", "/", ("accept-encoding", "gzip")).end()
    peer = origin.accept().send("HTTP/1.1 200 OK\r\nContent-Type: application/problem+json\r\n"
                                "Transfer-Encoding: chunked\r\n\r\n5\r\nfirst\r\n")
    got.wait(lambda: zlib.decompressobj(31).decompress(got.body) == b"first")
    peer.send("4\r\nlast\r\n0\r\nX-Sum: 9\r\n\r\n")
    assert (gzip.decompress(got.wait().body), got.trailers) == (b"firstlast", [("x-sum", "9")])


def test_compression_has_a_limit_and_gets_its_memory_back_from_cancelled_responses(connect, backend):
    release = threading.Event()

    def endless():
        yield TEXT[:2000]
        release.wait(PATIENCE)
        yield TEXT[2000:]

    backend.answer = lambda _: (200, {"Content-Length": len(TEXT)}, endless())
    site = connect({"pool": "web", "compress": True})
    streams = [site.open("GET", "/", ("accept-encoding", "br")).end() for _ in range(90)]
    codings = [stream.wait(lambda: stream.body).headers.get("content-encoding") for stream in streams]
    assert 0 < codings.count(None) == site.edge.metric("compression_skipped_total") < 45
    for stream in streams:
        stream.stop_sending()
    release.set()
    wait_until(lambda: site.edge.metric("http_requests_active") == 0, "the cancels")
    assert brotli.decompress(site.get("/", ("accept-encoding", "br")).body) == TEXT


def test_strict_sni_refuses_other_names_in_the_handshake_and_in_requests(start_edge, client, certificate,
                                                                         authority):
    other = authority.issue("other.test")
    edge = start_edge(certificate=[certificate.table, other.table], tls={"strict_sni": True})
    assert client.get(edge, name="unknown.test").close_code == 0x100 + 112
    assert edge.metric("failed_handshakes_total", cause="unknown_name") == 1
    assert client.get(edge, name="other.test").status == 200
    site = Frames(client, edge)
    assert [site.get(authority=name).status for name in (f"a.{NAME}", "other.test", "unknown.test")] == [
        200, 421, 421]


def test_another_authority_gets_round_no_rule(connect, version):
    site = connect(says("secret", hosts="admin.example.test", deny="all"), says("public"))
    for authority in ("admin.example.test", "ADMIN.example.test.:443", "admin.example.test:"):
        assert site.get(authority=authority).status == 403
    if version != "1.1":  # there it is a second Host, which test_tcp.py has
        assert site.get("/", ("host", "admin.example.test")).status == 400
    assert site.get(authority="%61dmin.example.test").status == 400


def test_tickets_can_be_turned_off(start_edge, client, tmp_path):
    edge = start_edge()
    client.get(edge, f"--session-file={tmp_path}/before", "--wait-for-ticket")
    assert edge.reload(tls={"tickets": False}) and (tmp_path / "before").exists()
    for name in ("before", "after"):
        assert client.get(edge, f"--session-file={tmp_path}/{name}").body == b"ok"
    assert edge.metric("resumptions_total") == 0 and not (tmp_path / "after").exists()
