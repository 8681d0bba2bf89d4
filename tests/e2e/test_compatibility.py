"""This build keeps all that each release in releases/ offered, stored and issued. It may add more."""
import json
import re

import pytest

import releases
from harness import ROOT, quic
from harness.edge import quicedge

each_version = pytest.mark.parametrize("issued", ["v1", "v2"], indirect=True)
fakes_the_clock = pytest.mark.unsanitized("libfaketime replaces functions that a sanitizer intercepts")


def load(release, name):
    return json.loads((release / f"{name}.json").read_text())


@pytest.fixture(params=releases.recorded(), ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def deployment(network, client, start_edge, start_backend):
    return releases.Deployment(network, client, start_edge, start_backend(port=releases.BACKEND_PORT))


@pytest.fixture
def issued(release, request):
    return load(release, "issued")[request.param]


@pytest.fixture
def start_upgraded(start_edge, release, issued):
    """Starts an edge with the release's secret file. Its clock starts when the release issued these."""
    return lambda **sections: start_edge(env=releases.fake_clock(f"@{issued['clock']}"),
                                         cluster={"secret_file": release / "edge.secret"}, **sections)


def test_its_examples_and_every_configuration_key_pass_check(release, tmp_path, authority, certificate):
    releases.add_named_files(tmp_path, release, authority, certificate)
    files, rejected = sorted(release.glob("*/*.toml")), {}
    assert files
    for file in files:
        for variant, text in releases.variants(file.read_text()):
            (tmp_path / file.name).write_text(text)
            if (done := quicedge("check", "-c", tmp_path / file.name)).returncode != 0:
                rejected[file.name, variant] = done.stderr
    assert rejected == {}


def test_its_commands_and_flags_exit_with_the_same_status(release, deployment):
    commands = load(release, "commands")
    assert {line: deployment.run(line).returncode for line in commands} == commands


def test_its_scripts_take_the_same_arguments(release):
    """Running them would start builds, so this reads each script's help, and its code for the flags."""
    for name, old in load(release, "scripts").items():
        script = ROOT / "scripts" / name
        text = releases.script_help(script)
        assert releases.script_help(script, "-h") == text
        words = set(re.findall(r"[\w-]+", re.sub(r"-\n +", "-", text)))
        assert {*old["flags"], *old["names"]} - words == set(), name

        # A flag that only the comment at the top mentions is no longer parsed.
        source = script.read_text()
        code = re.sub(r"(?m)^\s*#.*", "", source)
        only_described = releases.flags_in(source) - releases.flags_in(code)
        assert only_described & set(old["flags"]) == set(), name


def test_its_metrics_keep_their_names_types_labels_and_label_values(release, deployment):
    def exists(old_series):
        old_name, *old_labels = old_series.split(" ")
        return any(name == old_name and set(old_labels) <= {*labels, *map("=".join, labels.items())}
                   for name, labels in series)

    old, (types, series) = load(release, "metrics"), deployment.metrics()
    assert {name: types.get(name) for name in old["types"]} == old["types"]
    assert [each for each in old["series"] if not exists(each)] == []


def test_its_json_fields_keep_their_names_and_types(release, deployment):
    fields = deployment.json_fields()
    assert [(source, field) for source, old in load(release, "json-fields").items()
            for field in old if field not in fields[source]] == []


def test_its_admin_routes_answer(release, deployment):
    routes = load(release, "routes")
    assert {request: deployment.route(request) for request in routes} == routes


@fakes_the_clock
@each_version
def test_its_retry_token_and_new_token_validate_the_address(start_upgraded, issued, network):
    edge = start_upgraded(admission={"retry": "always", "retry_token_lifetime": "10min"})
    retry = issued["retry"]
    for kind, port, dcid, token in [
            ("retry", retry["source_port"], bytes.fromhex(retry["dcid"]), retry["token"]),
            ("new_token", 0, b"returning", issued["new_token"])]:
        caller = quic.Caller(network.client, edge, (network.CLIENT, port))
        assert caller.close_code(quic.client_hello(), dcid=dcid, token=bytes.fromhex(token),
                                 version=issued["version"]) is None, kind
        assert edge.metric("tokens_total", result=kind) == 1


@fakes_the_clock
@each_version
def test_its_session_ticket_resumes(start_upgraded, issued, network):
    """Sends the first flight of a client that held the ticket, so no client's clock is involved."""
    edge = start_upgraded(tls={"early_data": True})
    caller = quic.Caller(network.client, edge)
    flight = [bytes.fromhex(datagram) for datagram in issued["resuming_flight"]]
    for datagram in flight:
        caller.send(datagram)

    keys, crypto = quic.Keys.initial(issued["version"], quic.packets(flight[0])[0].dcid, "server"), {}
    while 0 not in crypto:
        for packet in quic.packets(caller.receive()):
            if packet.kind == "initial":
                frames, close_code = quic.read_frames(keys.open(packet))
                assert close_code is None
                crypto.update(frames)
    assert quic.PRE_SHARED_KEY in server_hello_extensions(crypto[0])
    # Its client remembers a QPACK table that is no longer offered (RFC 9114 §7.2.4.2).
    edge.wait_for_metric("early_data_total", result="refused")


def server_hello_extensions(message):
    reader = quic.Reader(message[38:])  # after the type, length, version and random
    reader.take(reader.integer(1) + 3)  # the session ID, cipher suite and compression method
    reader, kinds = quic.Reader(reader.take(reader.integer(2))), []
    while reader.rest:
        kinds.append(reader.integer(2))
        reader.take(reader.integer(2))
    return kinds


@each_version
def test_its_connection_id_is_routed_and_gets_the_same_reset_token(release, issued, network, start_edge):
    secret, server_id = release / "edge.secret", issued["server_id"]
    start_edge(host=network.add_host(), address="192.0.2.41", address6="2001:db8::41",
               cluster={"secret_file": secret, "server_id": server_id})
    front = start_edge(
        cluster={"secret_file": secret, "server_id": 1}, route=[{"pool": "edges"}],
        pool={"edges": {"protocol": "quic", "shares_secret": True,
                        "servers": [{"address": "192.0.2.41:443", "server_id": server_id}]}})
    front.wait_for_metric("backend_up")

    caller = quic.Caller(network.client, front)
    caller.send(b"\x40" + bytes.fromhex(issued["connection_id"]) + bytes(100))
    assert caller.receive()[-16:].hex() == issued["reset_token"]
    assert front.metric("routed_ids_total", by="quic_lb") == 1
    assert front.metric("stateless_resets_total") == 0
