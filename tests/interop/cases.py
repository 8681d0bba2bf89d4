"""The rows of the table. In each, the body must come back intact, and the edge's counters or the
datagrams must show that the thing happened."""
import contextlib
import itertools
import re

from tests.e2e.harness import V1, V2, quic
from tests.e2e.harness.backends import start_caddy
from tests.e2e.harness.clients import NAME
from tests.e2e.harness.edge import one_pool, quicedge
from tests.e2e.harness.webtransport import EchoSite

CASES = {}
SERVER = "192.0.2.21"
SERVER_NAME, COMPRESS_CERTIFICATE = 0, 27
# So that a browser, or curl, finds its connection gone and makes another.
SHORT_LIVED = {"idle_timeout": "4s"}


class NotTried(Exception):
    """The datagrams show that the client did not take its part."""


def case(name, title):
    return lambda function: CASES.setdefault(name, (title, function))[1]


def require(seen, otherwise):
    if not seen:
        raise NotTried(otherwise)


def counted(edge, name, at_least=1, **labels):
    value = edge.metric(name, **labels)
    assert value >= at_least, f"{name} {labels or ''} is {value:.0f}"


def client_hello(path):
    """Its random, and its extensions."""
    initials = [p for datagram in path.up for p in quic.packets(datagram) if p.kind == "initial"]
    first = initials[0]
    flight = [p for p in initials if (p.version, p.dcid) == (first.version, first.dcid)]
    return quic.read_client_hello(
        quic.crypto_stream(quic.Keys.initial(first.version, first.dcid, "client"), flight))


def passing(server):
    return {"route": [{"pool": "behind"}], "certificate": None,
            "pool": {"behind": {"protocol": "quic", "servers": [f"{server}:443"]}}}


@case("handshake", "Handshake")
def handshake(trial):
    edge = trial.start_edge()
    trial.exchange(edge)
    counted(edge, "handshakes_total", original="v1")


@case("transfer", "10 MiB down and up")
def transfer(trial):
    edge = trial.start_edge()
    trial.exchange(edge, path="/large")
    counted(edge, "device_frames_total", (10 << 20) // 1500, direction="receive")


@case("retry", "Retry")
def retry(trial):
    edge = trial.start_edge(admission={"retry": "always"})
    trial.exchange(edge)
    counted(edge, "retries_total")
    counted(edge, "tokens_total", result="retry")


@case("resumption", "Resumption")
def resumption(trial):
    edge = trial.start_edge(transport=SHORT_LIVED)
    nat = trial.start_nat(edge)
    trial.exchange(nat, connections=2)
    counted(edge, "handshakes_total", 2)
    require(any(quic.PRE_SHARED_KEY in client_hello(path)[1] for path in nat.paths),
            "no ClientHello had a ticket")
    counted(edge, "resumptions_total")


@case("0-rtt", "0-RTT")
def early_data(trial):
    edge = trial.start_edge(tls={"early_data": True}, transport=SHORT_LIVED)
    nat = trial.start_nat(edge, delay=0.2)  # or the handshake might end before the request is made
    trial.exchange(nat, connections=2, early=True)
    counted(edge, "handshakes_total", 2)
    require(any(packet.kind == "0rtt" for packet in nat.client_packets()), "it sent no 0-RTT packet")
    counted(edge, "early_data_total", result="accepted")
    assert any(request.headers["Early-Data"] for request in trial.requests("/small")), \
        "no request reached the backend as early data"


def key_phase_changes(trial, **options):
    """In the edge's packets on the busiest connection in v1, read with the secret that it logged."""
    log = trial.network.folder / "keys"
    edge = trial.start_edge(env={"SSLKEYLOGFILE": log}, tls=options.pop("tls", None),
                            versions={"acceptable": ["v1"]})
    nat = trial.start_nat(edge)
    trial.exchange(nat, path="/slow", **options)
    path = max(nat.paths, key=lambda each: sum(map(len, each.down)))
    random = client_hello(path)[0].hex()
    secret = re.search(rf"SERVER_TRAFFIC_SECRET_0 {random} (\w+)", log.read_text())[1]
    last = [p for datagram in path.down for p in quic.packets(datagram)][-1]
    phases = quic.key_phases(last.version, bytes.fromhex(secret), len(last.dcid), path.down)
    changes = len(list(itertools.groupby(phases))) - 1
    assert len(phases) > 1000 and changes < 50, "the edge's packets could not be read"
    return edge, changes


@case("edge-key-update", "Key update by the edge")
def edge_key_update(trial):
    edge, changes = key_phase_changes(trial, tls={"packets_per_key": 200})
    counted(edge, "key_updates_total", 2)
    assert changes >= 2, f"the key phase changed {changes} times"


@case("client-key-update", "Key update by the client")
def client_key_update(trial):
    edge, changes = key_phase_changes(trial, update_keys=True)
    assert edge.metric("key_updates_total") == 0
    require(changes, "the key phase never changed")


@case("vn", "Version Negotiation")
def version_negotiation(trial):
    """Only v2 is let in. The route is passed through, since otherwise the edge would switch a client
    that lists v2 and send no Version Negotiation."""
    behind = trial.start_edge(host=trial.network.add_host(), address=SERVER, address6="2001:db8::21",
                              versions={"acceptable": ["v2"]})
    edge = trial.start_edge(versions={"acceptable": ["v2"]}, **passing(SERVER))
    edge.wait_for_metric("backend_up")
    nat = trial.start_nat(edge)
    complete = trial.attempt(nat, timeout=20, versions=(V1, V2))
    counted(edge, "version_negotiations_total")
    require(any(packet.version == V2 for packet in nat.client_packets()), "it did not go on in v2")
    assert complete, "the body did not come back"
    counted(behind, "handshakes_total", original="v2", negotiated="v2")


@case("v2", "First flight in v2")
def version_2(trial):
    edge = trial.start_edge()
    nat = trial.start_nat(edge)
    trial.exchange(nat, versions=(V2,))
    require(nat.client_packets()[0].version == V2, "it began in v1")
    counted(edge, "handshakes_total", original="v2", negotiated="v2")


@case("switch", "Compatible switch to v2")
def switch(trial):
    edge = trial.start_edge(versions={"prefer": "server"})
    nat = trial.start_nat(edge)
    trial.exchange(nat, versions=(V1, V2))
    require(V2 in quic.available_versions(client_hello(nat.paths[0])[1]), "it did not list v2")
    counted(edge, "handshakes_total", original="v1", negotiated="v2")
    assert edge.metric("version_negotiations_total") == 0


@case("v2-key-update", "Key update in v2")
def key_update_in_v2(trial):
    edge = trial.start_edge(tls={"packets_per_key": 200})
    nat = trial.start_nat(edge)
    complete = trial.attempt(nat, timeout=25, path="/slow", versions=(V2,))
    assert trial.requests("/slow"), "no request came"
    require(edge.metric("handshakes_total", negotiated="v2"), "it stayed in v1")
    assert sum(len(path.down) for path in nat.paths) > 100, "it stopped before any update"
    require(complete, "it stopped at the first update")
    counted(edge, "key_updates_total")


@case("lost-hello", "Lost first datagram, passed through")
def lost_hello(trial):
    def lose_the_first(path):
        path.is_cut = len(path.up) == 1

    behind = trial.start_edge(host=trial.network.add_host(), address=SERVER, address6="2001:db8::21")
    edge = trial.start_edge(**passing(SERVER))
    edge.wait_for_metric("backend_up")
    trial.exchange(trial.start_nat(edge, on_datagram=lose_the_first))
    counted(behind, "handshakes_total")


@case("rebinding", "NAT rebinding")
def rebinding(trial):
    def rebind_once(path):
        if len(path.down) > 500 and not rebound:
            rebound.append(nat.rebind(path))

    rebound, edge = [], trial.start_edge()
    nat = trial.start_nat(edge, on_datagram=rebind_once)
    trial.exchange(nat, path="/slow")
    counted(edge, "migrations_total")
    assert len(trial.requests("/slow")) == 1, "the download was begun again"


@case("migration", "Migration")
def migration(trial):
    """A client that cannot be asked to move has its path fail during the upload."""
    def cut_once(path):
        if len(path.up) > 20 and sum(map(len, path.up)) > 1 << 20 and not cut:
            cut.append(path)
            path.is_cut = True

    cut, edge = [], trial.start_edge()
    nat = trial.start_nat(edge, **({} if trial.driver.moves_when_asked else {"on_datagram": cut_once}))
    complete = trial.attempt(nat, timeout=25, path="/slow", move=True)
    assert complete or cut, "the body did not come back"
    moved = [path for path in nat.paths if not quic.packets(path.up[0])]
    require(moved, "no connection went on from a new port")
    assert complete, "the body did not come back"
    counted(edge, "migrations_total")
    assert all(datagram[1:9] != moved[0].up[0][1:9] for datagram in nat.paths[0].up), \
        "it kept its connection ID"


@case("passthrough", "Passthrough, to Caddy")
def passthrough(trial):
    host = trial.network.add_host(SERVER)
    start_caddy(host, [SERVER], trial.certificate, f"reverse_proxy {trial.start_backend(host).endpoint}")
    edge = trial.start_edge(**passing(SERVER))
    edge.wait_for_metric("backend_up")
    trial.exchange(edge, path="/slow")
    for side in ("server", "client"):
        counted(edge, "forwarded_packets_total", (2 << 20) // 1500, to=side)
    assert edge.metric("handshakes_total") == 0


@case("http3-backend", "Proxied to an HTTP/3 backend, Caddy")
def http3_backend(trial):
    host = trial.network.host
    backend = trial.start_backend(host)
    start_caddy(host, ["127.0.0.1"], trial.certificate, f"reverse_proxy {backend.endpoint}")
    edge = trial.start_edge(**one_pool("127.0.0.1:443", protocol="http3", tls_server_name=NAME,
                                       tls_ca=trial.authority.file))
    trial.exchange(edge, path="/large")
    counted(edge, "backend_tls_handshakes_total")


@case("webtransport", "WebTransport, to aioquic")
def webtransport(trial):
    require(hasattr(trial.driver, "use_webtransport"), "it has no WebTransport")
    with contextlib.closing(EchoSite(trial.network.host, trial.certificate, trial.authority)) as site:
        edge = trial.start_edge(**site.sections)
        trial.driver.use_webtransport(edge, site)
    counted(edge, "webtransport_datagrams_total", 2, result="forwarded")


@case("ech", "Encrypted ClientHello")
def encrypted_hello(trial):
    key = trial.network.folder / "ech.pem"
    config = re.search(r" ech=(\S+)", quicedge("ech", key, "--public-name", "cover.test").stdout)[1]
    edge = trial.start_edge(tls={"ech_keys": [key]}, certificate=[
        trial.certificate.table, trial.authority.issue("cover.test").table])
    nat = trial.start_nat(edge)
    trial.exchange(nat, ech=config)
    require(all(NAME.encode() not in client_hello(path)[1][SERVER_NAME] for path in nat.paths),
            "it sent the name in the clear")
    counted(edge, "ech_hellos_total", result="decrypted")


@case("compression", "Certificate compression")
def compression(trial):
    edge = trial.start_edge()
    nat = trial.start_nat(edge)
    trial.exchange(nat)
    require(COMPRESS_CERTIFICATE in client_hello(nat.paths[0])[1], "it offered none")
    counted(edge, "compressed_certificates_total")


@case("priorities", "A stylesheet overtakes an image")
def priorities(trial):
    require(hasattr(trial.driver, "open_page"), "it loads no pages")
    trial.driver.open_page(trial.start_nat(trial.start_edge(), delay=0.05), "/gallery")
    assert trial.backend.wait_for_request("/first").path == "/first/stylesheet"
    image, style = (re.search(r"u=(\d)|$", trial.requests(path)[0].headers["Priority"] or "")[1] or "3"
                    for path in ("/image", "/style.css"))
    assert style < image, f"the urgencies were {style} and {image}"
