"""Certificates by ACME, from Pebble."""
import base64
import json
import ssl
import stat

import pytest

from harness import wait_until
from harness.acme import Pebble
from harness.clients import NAME
from harness.edge import quicedge
from harness.tcp import connect, read_to_close

SERVING = "ACME: serving a certificate"


@pytest.fixture
def pebble(request, network, authority):
    made = Pebble(network, authority, *getattr(request, "param", []))
    yield made
    made.close()


@pytest.fixture
def make_site(make_edge, network, pebble):
    host = network.add_host("192.0.2.2")

    def make(hosts=(NAME, f"www.{NAME}"), http_port=80, acme=None, **sections):
        return make_edge(host=host, certificate=[{"hosts": hosts, "acme": True}],
                         listener=[{"address": f"{network.EDGE}:443", "tcp": True,
                                    "http_port": http_port}],
                         acme={**pebble.settings, **(acme or {})}, **sections)
    return make


@pytest.fixture
def served(client, pebble):
    """The serial number of the edge's certificate, which must be Pebble's and valid for the name."""
    def serial(edge, name=NAME):
        context = ssl.create_default_context(cafile=pebble.root)
        with context.wrap_socket(connect(client, edge), server_hostname=name) as tls:
            return tls.getpeercert()["serialNumber"]
    return serial


@pytest.mark.threads
@pytest.mark.parametrize("http_port", [80, None], ids=["http-01", "tls-alpn-01"])
def test_a_certificate_is_got_once_and_serves_while_the_authority_is_down(make_site, pebble, served,
                                                                          http_port):
    edge = make_site(http_port=http_port, process={"user": "nobody"},
                     acme={"state_dir": (state := pebble.settings["state_dir"])})
    for folder in state.parents[:3]:
        folder.chmod(folder.stat().st_mode | 0o001)
    edge.start().process.wait_for_log(SERVING)
    first = served(edge, f"www.{NAME}")
    assert edge.metric("acme_orders_total", result="issued") == 1 and edge.status()["acme"][0]["issued"]
    assert sorted(stat.S_IMODE(path.stat().st_mode) for path in [state, *state.iterdir()]) == [
        0o600, 0o600, 0o700]

    pebble.intercept = lambda _: (503, {}, b"")
    orders = pebble.times_of("/order-plz")
    assert edge.stop() == 0 and served(edge.start()) == first
    assert pebble.times_of("/order-plz") == orders


@pytest.mark.parametrize("pebble", [[6]], indirect=True)
@pytest.mark.long
def test_a_short_lived_certificate_is_renewed_with_no_reload(make_site, served):
    edge = make_site(acme={"retry_after": "100ms"}).start()
    edge.process.wait_for_log(SERVING, 2)
    assert served(edge) and edge.metric("reloads_total") == 0


def test_the_authoritys_advice_brings_a_renewal_forward(make_site, pebble):
    advice = [{"start": "2020-01-01T00:00:00Z", "end": "2020-01-01T02:00:00.5+01:00"}]
    later = {"start": "2120-01-01T00:00:00Z", "end": "2120-01-02T00:00:00Z"}
    pebble.more_in_directory = {"renewalInfo": f"{pebble.url}/advice"}
    pebble.intercept = lambda path: path.startswith("/advice/") and (
        200, {}, json.dumps({"suggestedWindow": advice.pop() if advice else later}).encode())
    make_site(acme={"retry_after": "100ms"}).start().process.wait_for_log(SERVING, 2)
    asked = next(path for _, path, _ in pebble.requests if path.startswith("/advice/"))
    order = json.loads([body for _, path, body in pebble.requests if path == "/order-plz"][-1])
    assert json.loads(base64.urlsafe_b64decode(order["payload"] + "=="))["replaces"] == asked[8:]


def test_a_refusal_shows_everywhere_and_its_retry_after_is_respected(make_site, pebble, served):
    problem = {"type": "urn:ietf:params:acme:error:rateLimited", "detail": "too \x1b[31mmany"}
    refusal = (429, {"Retry-After": "2"}, json.dumps(problem).encode())
    pebble.intercept = lambda path: path == "/order-plz" and refusal
    edge = make_site(acme={"retry_after": "100ms"}).start()
    edge.wait_for_metric("acme_failing")
    assert "rateLimited" in edge.log and "\x1b" not in edge.log
    assert "rateLimited" in edge.status()["acme"][0]["error"]
    assert "FAILING" in edge.command("status").stdout
    pebble.intercept = lambda _: None
    edge.process.wait_for_log(SERVING)
    first, second, *_ = pebble.times_of("/order-plz")
    assert second - first >= 2 and served(edge) and edge.metric("acme_failing") == 0


def test_failures_are_tried_again_ever_more_slowly(make_site, pebble):
    pebble.intercept = lambda _: (200, {}, b"{}")
    edge = make_site(acme={"retry_after": "100ms"}).start()
    edge.wait_for_metric("acme_orders_total", 5, result="failed")
    times = pebble.times_of("/dir")
    assert times[4] - times[3] >= 0.8 and "is not an ACME directory" in edge.log


def test_a_new_name_keeps_the_old_certificate_until_its_own_comes_and_an_upgrade_keeps_that(
        make_site, pebble, served):
    edge = make_site([NAME], acme={"retry_after": "100ms"}, control=True).start()
    edge.process.wait_for_log(SERVING)
    first = served(edge)
    pebble.intercept = lambda _: (503, {}, b"")
    assert edge.reload(certificate=[{"hosts": [NAME, "new.test"], "acme": True}])
    assert served(edge) == first
    pebble.intercept = lambda _: None
    edge.process.wait_for_log(SERVING, 2)
    second = served(edge, "new.test")
    edge.upgrade()
    assert served(edge) == second != first


def test_a_damaged_file_is_reported_and_replaced(make_site, pebble, served):
    edge = make_site(acme={"retry_after": "100ms"}).start()
    edge.process.wait_for_log(SERVING)
    assert edge.stop() == 0
    (stored,) = pebble.settings["state_dir"].glob("*.pem")
    stored.write_text(stored.read_text()[:100])
    edge.start().process.wait_for_log(SERVING)
    assert stored.name in edge.log and served(edge)


def test_any_instance_with_the_account_key_answers_a_challenge(make_site, make_edge, network, pebble,
                                                               client):
    pebble.intercept = lambda _: (503, {}, b"")
    answering = make_site().start()
    stream = connect(client, answering, port=80)
    stream.sendall(b"GET /.well-known/acme-challenge/<b> HTTP/1.0\r\nHost: example.test\r\n\r\n")
    assert read_to_close(stream).startswith(b"HTTP/1.1 301")
    wait_until(lambda: answering.metric("acme_failing"), "its own order to fail")

    pebble.intercept = lambda _: None
    ordering = make_edge(host=network.add_host("192.0.2.3"), acme=pebble.settings,
                         certificate=[{"hosts": NAME, "acme": True}],
                         listener=[{"address": "192.0.2.11:443", "tcp": True, "http_port": 80}]).start()
    ordering.process.wait_for_log(SERVING)


@pytest.mark.parametrize("browser", ["chromium", "firefox"])
@pytest.mark.parametrize("udp", ["open", "blocked"])
@pytest.mark.long
def test_a_short_file_takes_a_new_name_to_a_page_in_a_browser(make_site, start_backend, client, pebble,
                                                              browser, udp):
    edge = make_site()
    # Chromium keeps to a connection that it has. A request without credentials needs another.
    page = "<script>setInterval(() => fetch('/again', {credentials: 'omit'}), 100)</script>"
    backend = start_backend(page, edge.host)
    edge.configure(**backend.sections)
    if udp == "blocked":
        client.namespace.run("nft", "add table inet t; add chain inet t out { type filter hook output "
                                    "priority 0; }; add rule inet t out udp dport 443 counter drop")
    edge.start().process.wait_for_log(SERVING)
    client.browse(browser, edge, f"https://{NAME}/", pebble.root)
    assert backend.wait_for_request().headers["Via"] == "2 quicedge"
    if udp == "open":
        wait_until(lambda: backend.requests[-1].headers["Via"] == "3 quicedge", "HTTP/3")
    else:
        wait_until(lambda: "packets 0 " not in client.namespace.run("nft", "list ruleset").stdout,
                   "QUIC")
        seen = len(backend.requests)
        wait_until(lambda: len(backend.requests) > seen + 3, "more requests")
        assert {request.headers["Via"] for request in backend.requests} == {"2 quicedge"}


def test_check_refuses_what_acme_cannot_do(make_edge, certificate):
    def complaints(**sections):
        done = quicedge("check", "-c", make_edge(**sections).file)
        assert done.returncode == 2
        return done.stderr

    wanted = [{"hosts": NAME, "acme": True}]
    said = complaints(certificate=wanted)
    assert "add tcp = true" in said and "terms of service" in said
    assert "http_port = 80" in complaints(tcp=True, certificate=wanted, acme={"challenge": "http-01"})
    said = complaints(tcp=True, acme={"contact": "ops", "directory": "http://ca.test/"}, certificate=[
        {"hosts": "*.a.test", "acme": True}, {"acme": True}, {**certificate.table, **wanted[0]}])
    for complaint in ("not an email", "not an https URL", "cannot prove *.a.test", "hosts",
                      "ACME provides"):
        assert complaint in said
