"""How a pool shares requests among its servers, and what it shows of them."""
import collections
import select

import pytest

from harness import QUICEDGE, wait_until
from harness.browser import Browser
from harness.dns import NameServer
from harness.edge import one_pool
from harness.h3 import Frames
from harness.origin import Origin

QUICK = {"interval": "20ms", "timeout": "20s", "rise": 1, "fall": 1}


@pytest.fixture
def servers(start_backend):
    """Each answers with its own letter."""
    return {letter: start_backend(letter) for letter in "abc"}


def tally(site, count, path="/", *fields):
    return collections.Counter(site.get(path.format(i), *fields).body.decode() for i in range(count))


def wait_for_up(edge, count):
    wait_until(lambda: edge.metric("pool_servers_up") == count, f"{count} servers up")


def test_max_requests_holds_over_all_workers_and_the_queue_keeps_its_order(start_edge, client, origin):
    edge = start_edge(dataplane={"workers": 3}, **one_pool(
        {"address": origin.endpoint, "max_requests": 1}, max_queue=6, queue_timeout="60s",
        keepalive_connections=0))
    streams = []
    for number in range(7):
        streams.append(Frames(client, edge).open("GET", f"/{number}").end())
        edge.wait_for_metric("pool_requests_queued" if number else "backend_requests_active",
                             number or 1)
    assert client.get(edge).status == 503
    assert edge.metric("proxy_failures_total", reason="queue_full") == 1
    assert edge.reload()
    for number, stream in enumerate(streams):
        peer = origin.accept()
        assert peer.line == f"GET /{number} HTTP/1.1" and edge.metric("backend_requests_active") == 1
        assert not select.select([origin.socket], [], [], 0)[0]
        peer.answer()
        assert stream.wait().body == b"ok"
    assert edge.metric("pool_requests_queued") == 0


def test_a_queued_request_times_out_and_a_busy_server_does_not_wake_the_backup(start_edge, client,
                                                                               origin,
                                                                               servers):
    edge = start_edge(**one_pool({"address": origin.endpoint, "max_requests": 1},
                                 {"address": servers["b"].endpoint, "backup": True},
                                 queue_timeout="100ms"))
    site = Frames(client, edge)
    held = site.open("POST").send("x")
    origin.accept()
    assert site.get().status == 503 and edge.metric("proxy_failures_total", reason="queue_timeout") == 1
    held.stop_sending().reset()
    wait_until(lambda: edge.metric("backend_requests_active") == 0, "the slot to be free")
    after = site.open().end()
    origin.accept().answer()
    assert after.wait().body == b"ok" and not servers["b"].requests


def test_a_backup_serves_only_while_the_others_are_down(start_edge, client, servers):
    a, b = servers["a"], servers["b"]
    edge = start_edge(**one_pool(a.endpoint, {"address": b.endpoint, "backup": True},
                                 health_check=QUICK))
    site = Frames(client, edge)
    assert tally(site, 6) == {"a": 6}
    a.answer = (500, {}, "")
    wait_for_up(edge, 1)
    assert tally(site, 6) == {"b": 6}
    a.answer = "a"
    wait_for_up(edge, 2)
    assert tally(site, 6) == {"a": 6}
    a.stop()
    assert tally(site, 6) == {"b": 6}


def test_a_server_that_comes_back_starts_slowly(start_edge, client, servers):
    a, b = servers["a"], servers["b"]

    def pool(slow_start):
        return one_pool(a.endpoint, b.endpoint, health_check=QUICK, slow_start=slow_start)

    edge = start_edge(**pool("1h"))
    site = Frames(client, edge)
    assert tally(site, 20) == {"a": 10, "b": 10}
    b.answer = (500, {}, "")
    wait_for_up(edge, 1)
    b.answer = "b"
    wait_for_up(edge, 2)
    assert tally(site, 20)["b"] <= 1
    assert edge.reload(**pool("100ms"))
    wait_until(lambda: tally(site, 20)["b"] >= 9, "the full share")


def test_a_sticky_cookie_shows_no_address_and_is_read_by_every_instance(start_edge, client, network,
                                                                        servers, secret_file):
    endpoints = [server.endpoint for server in servers.values()]
    edge = start_edge(cluster={"secret_file": secret_file("a")},
                      **one_pool(*endpoints, sticky_cookie="edge"))
    site = Frames(client, edge)
    given = {got.body.decode(): got.headers["set-cookie"] for got in (site.get() for _ in range(3))}
    cookies = {letter: text.split("; ")[0] for letter, text in given.items()}
    assert len(set(cookies.values())) == 3 and "Secure; HttpOnly" in given["a"]
    assert "127" not in given["a"][:8]
    assert "set-cookie" not in site.get("/", ("cookie", cookies["a"])).headers
    assert "set-cookie" in site.get("/", ("cookie", "edge=forged")).headers

    # Another instance: in another order, and in the middle of changing its secret.
    other = start_edge(address="192.0.2.11", address6="2001:db8::11",
                       cluster={"secret_file": secret_file("b", "a")},
                       **one_pool(*reversed(endpoints), sticky_cookie="edge"))
    for each in (site, Frames(client, other)):
        for letter, cookie in cookies.items():
            assert tally(each, 4, "/", ("cookie", f"x=1; {cookie}; y=2")) == {letter: 4}
    servers["a"].stop()
    moved = site.get("/", ("cookie", cookies["a"]))
    assert moved.headers["set-cookie"] == given[moved.body.decode()] != given["a"]


def test_a_sticky_request_waits_for_its_own_server_and_holds_up_no_other(start_edge, client, origin,
                                                                         network):
    second = Origin(network.host)
    limited = [{"address": each.endpoint, "max_requests": 1} for each in (origin, second)]
    edge = start_edge(**one_pool(*limited, sticky_cookie="edge", queue_timeout="60s"))
    site = Frames(client, edge)
    first = site.open().end()
    peer = origin.accept().send("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n")
    cookie = first.wait(lambda: first.status).headers["set-cookie"].split(";")[0]
    sticky = site.open("GET", "/sticky", ("cookie", cookie)).end()
    edge.wait_for_metric("pool_requests_queued")
    free = site.open().end()
    second.accept().answer()
    assert free.wait().body == b"ok"
    assert peer.send("ok").read_head().answer().line == "GET /sticky HTTP/1.1"
    assert sticky.wait().body == b"ok"
    second.close()


def test_a_pool_hashes_by_the_path_or_a_header(start_edge, client, servers):
    endpoints = [server.endpoint for server in servers.values()]
    edge = start_edge(**one_pool(*endpoints, balance="path_hash"))
    site = Frames(client, edge)
    assert len(tally(site, 10, "/same?{}")) == 1 and len(tally(site, 60, "/{}")) == 3
    assert edge.reload(**one_pool(*endpoints, balance="header_hash", hash_header="X-User"))
    assert len(tally(site, 10, "/{}", ("x-user", "one"))) == 1
    assert len({site.get("/", ("x-user", str(user))).body for user in range(60)}) == 3
    assert tally(site, 6) == {"a": 2, "b": 2, "c": 2}


def test_names_are_looked_up_again_when_their_ttl_ends(make_edge, network):
    def addresses():
        return {server["server"] for server in edge.status()["backends"]}

    dns = NameServer(network.host, "short.test. 1 A 127.0.0.2\nlong.test. 3600 A 127.0.0.3")
    edge = make_edge(**one_pool("short.test:80", "long.test:80",
                                resolve_interval="1h")).start(*dns.launcher)
    assert addresses() == {"127.0.0.2:80", "127.0.0.3:80"}
    dns.zone = "short.test. 1 A 127.0.0.4\nshort.test. 1 AAAA ::1\nlong.test. 3600 A 127.0.0.5"
    wait_until(lambda: addresses() == {"127.0.0.4:80", "[::1]:80", "127.0.0.3:80"}, "the new addresses")
    assert dns.asked["long.test.", "A"] == 1
    dns.zone = ""
    edge.process.wait_for_log("cannot resolve short.test")
    assert len(addresses()) == 3


def test_srv_records_give_ports_weights_and_priorities(make_edge, network, client, servers):
    def zone(**records):
        return "host.test. 60 A 127.0.0.1\n" + "".join(
            f"_http._tcp.app.test. 1 SRV {rank} {servers[letter].port} host.test.\n"
            for letter, rank in records.items())

    dns = NameServer(network.host, zone(a="10 30", b="10 10", c="20 0"))
    edge = make_edge(**one_pool("_http._tcp.app.test")).start(*dns.launcher)
    site = Frames(client, edge)
    assert tally(site, 8) == {"a": 6, "b": 2}
    dns.zone = zone(b="10 1", c="20 0")
    wait_for_up(edge, 2)
    assert tally(site, 4) == {"b": 4}
    servers["b"].stop()
    assert tally(site, 4) == {"c": 4}


@pytest.fixture
def mixed_edge(start_edge, client, servers):
    """It has pools that are up, partly up, down and unchecked."""
    a, b, c = (server.endpoint for server in servers.values())
    servers["b"].answer = (503, {}, "")
    edge = start_edge(
        route=[{"pool": "web", "name": "site<b>"}, {"pool": "plain", "path_prefix": "/plain"},
               {"pool": "dead", "path_prefix": "/dead"}],
        pool={"web": {"servers": [{"address": a, "max_requests": 50}, b], "health_check": QUICK},
              "plain": {"servers": [c]}, "dead": {"servers": ["127.0.0.1:1"], "health_check": QUICK}})
    wait_for_up(edge, 2)
    site = Frames(client, edge)
    assert [site.open("POST", path).send("four").end().wait().status
            for path in ("/", "/", "/plain", "/dead")] == [200, 200, 200, 503]
    return edge


def test_metrics_and_status_have_numbers_for_each_route_pool_and_server(mixed_edge, servers):
    edge, a = mixed_edge, servers["a"].endpoint
    assert edge.reload()
    for kind, labels in (("route", {"route": "site<b>"}), ("pool", {"pool": "web"}),
                         ("backend", {"server": a})):
        assert [edge.metric(f"{kind}_requests_total", status="2xx", **labels),
                edge.metric(f"{kind}_latency_seconds_count", **labels),
                edge.metric(f"{kind}_body_bytes_total", message="request", **labels),
                edge.metric(f"{kind}_body_bytes_total", message="response", **labels),
                edge.metric(f"{kind}_requests_active", **labels)] == [2, 2, 8, 2, 0]
    assert edge.metric("pool_requests_total", pool="dead", status="5xx") == 1

    status = edge.status()
    assert {pool["name"]: pool["state"] for pool in status["pools"]} == {
        "web": "degraded", "plain": "up", "dead": "down"}
    assert [(row["state"], (row["last_check"] or {}).get("result")) for row in status["backends"]] == [
        ("up", "passed"), ("down", "status 503"), ("unchecked", None), ("down", "Connection refused")]
    text = edge.host.run(QUICEDGE, "status", "-c", edge.file).stdout
    for shown in ("DOWN  for 0d 00:", "last check: status 503", "unchecked", "0 of 1 servers in service",
                  "2 requests (0 4xx, 0 5xx)"):
        assert shown in text


def test_the_status_page_shows_each_server_and_is_not_green_with_a_pool_down(mixed_edge):
    page = Browser(mixed_edge.host, f"http://127.0.0.1:{mixed_edge.admin_port}/status")
    page.wait_for_text("#state.bad", "ready, 1 pool down")
    page.wait_for_text("#notices", "no working server: dead")
    page.wait_for_text("#backends", r"(?s)web\s+▲ degraded.*● up\s+for \d+ s\s+passed.*of 50.*"
                                    r"✕ down\s+for.*status 503.*plain\s+○ unchecked.*dead\s+✕ down")
    page.wait_for_text("#routes", r"site<b>\s+0\s+\S+\s+2\s")
