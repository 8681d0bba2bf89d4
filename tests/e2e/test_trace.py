"""`quicedge trace`, and the connection log."""
import json
import signal

import pytest

from harness import PATIENCE, QUICEDGE, quic, wait_until
from harness.clients import NAME
from harness.edge import quicedge
from harness.frames import unknown_version
from harness.h3 import Frames
from harness.relay import Relay
from harness.passthrough import ECHO, Echo, Servers, passing, ready


class Trace:
    def __init__(self, edge, *flags):
        self.process = edge.host.start(QUICEDGE, "trace", "-c", edge.file, *flags)
        self.process.wait_for_log("Tracing")

    @property
    def steps(self):
        lines = self.process.log.splitlines(keepends=True)
        return [json.loads(line) for line in lines if line[0] == "{" and line[-1] == "\n"]

    def step(self, event):
        return wait_until(lambda: next((s for s in self.steps if s["event"] == event), None), event)

    def end(self):
        assert self.process.stop(signal.SIGINT) == 0
        return self


@pytest.mark.threads
def test_a_trace_shows_each_step_of_the_connections_that_match(start_edge, start_backend, network,
                                                               client):
    edge = start_edge(control=True, dataplane={"workers": 2}, admission={"retry": "always"},
                      **start_backend().sections)
    trace = Trace(edge, "--json", "--client", "192.0.2.0/24")
    assert client.get(edge, address=edge.address6).status == 200
    with Relay(network, edge) as relay:
        connection = Frames(client, relay)
        assert connection.get("/first").status == 200
        relay.rebind()
        assert connection.get("/second").status == 200
        assert trace.step("path_change")["validated"]
        connection.close()
        close = trace.step("close")
    events = [step["event"] for step in trace.end().steps if step["event"] != "waiting"]
    assert list(dict.fromkeys(events)) == ["retry", "first_flight", "route", "certificate", "handshake",
                                           "request", "path_change", "close"]
    assert trace.step("first_flight")["sni"] == NAME and trace.step("request")["path"] == "/first"
    assert (close["closed_by"], close["error"], close["requests"]) == ("client", "H3_NO_ERROR", 2)
    assert all(step["client"].startswith("192.0.2.1:") for step in trace.steps)
    wait_until(lambda: edge.metric("trace_active") == 0, "the trace to end")


def test_a_trace_by_name_finds_open_connections_and_follows_an_upgrade(start_edge, client, tmp_path):
    edge = start_edge(control=True)
    wanted, other = Frames(client, edge, name=f"a.{NAME}"), Frames(client, edge)
    assert wanted.get().status == other.get().status == 200
    trace = Trace(edge, "--json", "--sni", f"*.{NAME.upper()}")
    assert trace.step("open")["requests"] == 1
    (tmp_path / "kept.pcap").write_text("kept")
    second = edge.command("trace", "--pcap", tmp_path / "kept.pcap")
    assert (tmp_path / "kept.pcap").read_text() == "kept"
    assert second.returncode == 1 and "is tracing already" in second.stderr
    edge.upgrade()
    trace.process.wait_for_log("Tracing", 2)
    assert client.get(edge).status == client.get(edge, name=f"b.{NAME}").status == 200
    assert trace.step("request")["sni"] == f"b.{NAME}"
    assert len({step["client"] for step in trace.end().steps}) == 2


class OneWay(Relay):
    def down(self, datagram):
        pass


@pytest.mark.parametrize("cause, event, error", [
    ("certificate_expired", "close", "bad_certificate"),
    ("unknown_name", "close", "bad_certificate"),
    ("certificate_rejected", "close", "bad_certificate"),
    ("alpn", "refused", "no_application_protocol"),
    ("client_certificate", "close", "certificate_required"),
    ("unanswered", "close", None),
])
def test_a_trace_names_the_cause_of_a_failed_handshake(cause, event, error, start_edge, network, client,
                                                       authority, certificate, tmp_path):
    served = {"certificate_expired": lambda: authority.issue(NAME, expired=True).table,
              "certificate_rejected": lambda: type(authority)(tmp_path).issue(NAME).table,
              "client_certificate": lambda: {**certificate.table, "client_ca": authority.file}}
    edge = start_edge(control=True, transport={"handshake_timeout": "1s"} if error is None else None,
                      certificate=[served.get(cause, lambda: certificate.table)()])
    trace = Trace(edge, "--json")
    with OneWay(network, edge) as one_way:
        if cause == "alpn":
            Echo(client, edge, NAME)
        else:
            Frames(client, one_way if cause == "unanswered" else edge,
                   name="other.test" if cause == "unknown_name" else NAME)
        step = trace.step(event)
    assert step["handshake_failure"] == cause and step["why"]
    assert step.get("error") == (error and f"CRYPTO_ERROR ({error})")
    assert edge.metric("failed_handshakes_total", cause=cause) >= 1
    assert edge.metric("closed_connections_total", cause="peer") == 0


def test_a_clients_text_stays_text(start_edge, network):
    edge = start_edge(control=True)
    trace = Trace(edge)
    quic.Caller(network.client, edge).close_code(quic.client_hello(alpn=(b'\x1b[2J"\n\xff x=1',)))
    trace.process.wait_for_log("refused")
    log = trace.end().process.log
    assert r'alpn="\x1b[2J\x22\x0a\xff x=1"' in log and log.replace("\n", "").isprintable()


def test_the_capture_and_the_qlog_have_only_the_named_connection(start_edge, client, tmp_path):
    edge = start_edge(control=True, dataplane={"driver": "af_xdp"})
    trace = Trace(edge, "--json", "--sni", NAME, "--pcap", tmp_path / "a.pcap", "--qlog", tmp_path / "q")
    assert client.get(edge, name=f"a.{NAME}").status == client.get(edge).status == 200
    trace.step("close")
    trace.end()
    attempts = quicedge("inspect", tmp_path / "a.pcap").stdout
    assert NAME in attempts and f"a.{NAME}" not in attempts
    capture = (tmp_path / "a.pcap").read_bytes()
    assert capture.count(bytes([192, 0, 2, 10, 192, 0, 2, 1])) >= 2  # and the edge's own datagrams
    (file,) = (tmp_path / "q").iterdir()
    header, *events = (json.loads(record) for record in file.read_text().split("\x1e")[1:])
    assert (header["qlog_format"], header["trace"]["vantage_point"]["type"]) == ("JSON-SEQ", "server")
    assert {"transport:packet_received", "transport:packet_sent"} <= {event["name"] for event in events}


def test_a_trace_that_cannot_keep_up_says_what_it_left_out(start_edge, network, client):
    edge = start_edge(control=True)
    trace = Trace(edge, "--pcap", "/dev/null")
    with trace.process.stalled(), network.client.socket() as sender:
        for _ in range(3000):
            sender.sendto(unknown_version(), (edge.address, edge.port))
            sender.recv(2048)
        assert client.get(edge).status == 200
    trace.process.wait_for_log("left out")
    assert "version_negotiation" in trace.end().process.log


@pytest.mark.parametrize("flags", [["--client", "192.0.2.0/33"], ["--sni", "a b"], ["--for", "5"]])
def test_a_wrong_flag_is_explained(make_edge, flags):
    done = make_edge(control=True).command("trace", *flags)
    assert done.returncode == 2 and flags[0] in done.stderr


def test_the_connection_log_has_a_line_for_each_connection(start_edge, network, client, certificate,
                                                           tmp_path):
    servers, log = Servers(network, certificate), tmp_path / "connections.log"
    servers.echo(servers.host(21), "192.0.2.21", "echo")
    edge = ready(start_edge(control=True, connection_log={"path": log},
                            **passing(ECHO, "192.0.2.21:443", idle_timeout="1s")))
    trace = Trace(edge, "--json", "--sni", ECHO, "--for", f"{PATIENCE}s")
    assert client.get(edge).status == 200 and Echo(client, edge, ECHO).say("hi") == ["echo:hi"]
    assert trace.step("passthrough")["server"] == "192.0.2.21:443" and trace.step("close")
    wait_until(lambda: log.read_text().count("\n") == 2, "two lines")
    lines = {line["mode"]: line for line in map(json.loads, log.read_text().splitlines())}
    for line, name, cause in ((lines["terminated"], NAME, "peer"), (lines["passthrough"], ECHO, "idle")):
        assert (line["sni"], line["version"], line["cause"]) == (name, "v1", cause)
        assert line["client"].startswith("192.0.2.1:") and 0 <= line["seconds"] < PATIENCE
        assert line["bytes_received"] >= 1200 and line["bytes_sent"] >= 1000
    assert lines["terminated"]["rtt"] > 0 and lines["terminated"]["packets_lost"] >= 0
