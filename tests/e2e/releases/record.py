"""Records what a release offers, for ../test_compatibility.py, in a folder named after its commit.

    sudo /usr/bin/python3 -B tests/e2e/releases/record.py CHECKOUT

CHECKOUT is a checkout of the release, built with scripts/build.
"""
import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

if len(sys.argv) != 2 or not Path(sys.argv[1], "build/quicedge").is_file():
    sys.exit(__doc__)
CHECKOUT = Path(sys.argv[1]).resolve()
os.environ["QUICEDGE_BUILD"] = str(CHECKOUT / "build")  # the harness reads it on import
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import releases  # noqa: E402
from harness import V1, V2, quic, wait_until  # noqa: E402
from harness.backends import HttpBackend  # noqa: E402
from harness.clients import NAME, Client  # noqa: E402
from harness.edge import Edge, quicedge  # noqa: E402
from harness.network import Network  # noqa: E402
from harness.pki import Authority  # noqa: E402
from harness.relay import Relay  # noqa: E402

CLOCK = "2026-06-01 12:00:00"
SECRETS = {V1: "0123456789abcdef" * 4, V2: "FEDCBA9876543210" * 4}
SERVER_ID, SOURCE_PORT = 0x01020304, 20000

# Deployment provides the files. record_commands() fails unless every flag is used here.
COMMANDS = """
-h
--help
--version
--no-such-flag
no-such-command
run
run -c invalid.toml
run --config no-device.toml
check
check -c edge.toml
check --config edge.toml
check -c invalid.toml
check -c absent.toml
doctor -c edge.toml
doctor --config no-device.toml
doctor -c invalid.toml
status
status --json 127.0.0.1:9464
status -c edge.toml
status --config edge.toml
status 127.0.0.1:1
inspect capture.pcap
inspect --json -
inspect -c edge.toml capture.pcap
inspect --config v1.toml capture.pcap
inspect -c invalid.toml capture.pcap
inspect absent.pcap
inspect edge.toml
probe
probe --timeout 30s --ca ca.pem --name example.test --alpn doq,h3 192.0.2.10:443
probe --timeout 30s --ca-file ca.pem --sni example.test --json 192.0.2.10:443 [2001:db8::10]:443
probe --timeout 30s -k 192.0.2.10:443
probe --timeout 30s --insecure 192.0.2.10:443
probe --timeout 30s --name example.test 192.0.2.10:443
rollout add v2 -c v1.toml
rollout remove v2 --config edge.toml --msl 2min
rollout sideways v2 -c v1.toml
rollout add v2 -c invalid.toml
""".strip().splitlines()

ROUTES = [f"{method} {path}" for path in ("/metrics", "/ready", "/status", "/status.json")
          for method in ("GET", "HEAD")]

# Where a script's help lists the names that it takes.
SCRIPT_NAMES = {"bench": r"by default all:(.*?)\n\n", "fuzz": r"Targets:(.*)",
                "interop": r"  CLIENT (.*)", "sanitize": r"\[(address.*?)\]"}


@contextlib.contextmanager
def isolated_network():
    with tempfile.TemporaryDirectory() as name, contextlib.closing(Network(Path(name))) as network:
        authority = Authority(network.folder)
        certificate = authority.issue(NAME, f"*.{NAME}")
        backend = HttpBackend(network.host, port=releases.BACKEND_PORT)
        yield (network, Client(network.client, authority, certificate),
               lambda **options: Edge(network, certificate, **options).start(), backend)
        backend.stop()


def record_files(folder):
    (folder / "examples").mkdir(parents=True, exist_ok=True)
    for example in CHECKOUT.glob("examples/*.toml"):
        shutil.copy(example, folder / "examples")
    (folder / "edge.secret").write_text(
        f"# Public: for this test only.\n{SECRETS[V1]}\n\n{SECRETS[V2]}  # the previous one\n")
    (folder / "quic-lb.key").write_text("00112233445566778899aabbccddeeff\n")

    source = "".join(file.read_text() for file in CHECKOUT.glob("app/config/*.cc"))
    read = set(re.findall(r'\["(\w+)"\]', source) + re.findall(r'\{"(\w+)", ', source))
    assert read, "found no configuration keys in app/config/"
    used = "".join(file.read_text() for file in releases.FOLDER.glob("*/*/*.toml"))
    if missing := read - set(re.findall(r"\w+", used)):
        sys.exit(f"Use these in a file in {folder}/configuration/: {', '.join(sorted(missing))}")


def record_commands(deployment):
    lines = list(COMMANDS)
    for command in re.findall(r"^  ([a-z]+)  ", quicedge("--help").stdout, re.MULTILINE):
        lines += [f"{command} -h", f"{command} --help"]
        used = " ".join(line for line in lines if line.split()[0] == command)
        if missing := releases.flags_in(quicedge(command, "--help").stdout) - releases.flags_in(used):
            sys.exit(f"Add `{command}` with these flags to COMMANDS: {', '.join(sorted(missing))}")
    return {line: deployment.run(line).returncode for line in lines}


def record_scripts():
    scripts = {}
    for script in sorted(filter(Path.is_file, CHECKOUT.glob("scripts/*"))):
        text = releases.script_help(script)
        pattern = SCRIPT_NAMES.get(script.name)
        names = re.search(pattern, text, re.DOTALL)[1].partition("options:")[0] if pattern else ""
        scripts[script.name] = {
            "flags": sorted(flag for flag in releases.flags_in(text) - {"--help"} if flag[1] == "-"),
            "names": re.findall(r"[a-z0-9][a-z0-9-]*", re.sub(r"-\n +", "-", names))}
    return scripts


def record_metrics(deployment):
    def describe(name, labels):
        values_vary = name == "quicedge_build_info"
        return " ".join([name, *(labels if values_vary else map("=".join, labels.items()))])

    types, series = deployment.metrics()
    return {"types": types, "series": [describe(*each) for each in series]}


def record_issued(version, network, client, start_edge, backend):
    """Each version uses another line of the secret file, so the test needs all of the file."""
    folder = network.folder
    (folder / "secret").write_text(SECRETS[version])
    edge = start_edge(env=releases.fake_clock(CLOCK), **backend.sections, tls={"early_data": True},
                      cluster={"secret_file": "secret", "server_id": SERVER_ID},
                      admission={"retry": "always", "retry_token_lifetime": "10min"})
    caller = quic.Caller(network.client, edge, (network.CLIENT, SOURCE_PORT))
    retry = caller.ask(quic.initial(quic.crypto_frame(quic.client_hello()), version))

    flags = [f"--version={version:#x}", f"--available-versions={version:#x}",
             *(f"--{kind}-file={folder / kind}" for kind in ("session", "tp", "token"))]
    first = client.get(edge, *flags, "--wait-for-ticket")
    wait_until((folder / "token").exists, "NEW_TOKEN")
    issued = re.search(r"frm rx .* NEW_CONNECTION_ID.* cid=0x(\w+) .*reset_token=0x(\w+)", first.log)
    with Relay(network, edge) as relay:
        assert client.get(relay, *flags, "/early").status == 200
    assert edge.metric("early_data_total", result="accepted") == 1
    opening = quic.packets(relay.sent[0])[0]
    return {"version": version, "clock": CLOCK, "server_id": SERVER_ID,
            "retry": {"source_port": SOURCE_PORT, "dcid": retry.scid.hex(), "token": retry.token.hex()},
            "new_token": opening.token.hex(),
            "connection_id": issued[1], "reset_token": issued[2],
            "resuming_flight": [datagram.hex() for datagram in relay.sent
                                if any(each.dcid == opening.dcid for each in quic.packets(datagram))]}


def main():
    commit = subprocess.check_output(["git", "-C", CHECKOUT, "rev-parse", "--short=7", "HEAD"])
    folder = releases.FOLDER / commit.decode().strip()
    record_files(folder)
    with isolated_network() as bed:
        deployment = releases.Deployment(*bed)
        data = {"metrics": record_metrics(deployment), "json-fields": deployment.json_fields(),
                "routes": {request: deployment.route(request) for request in ROUTES},
                "commands": record_commands(deployment), "scripts": record_scripts(), "issued": {}}
    for name, version in {"v1": V1, "v2": V2}.items():
        with isolated_network() as bed:
            data["issued"][name] = record_issued(version, *bed)
    for name, content in data.items():
        (folder / f"{name}.json").write_text(json.dumps(content, indent=1, default=sorted) + "\n")
    print(f"Recorded {folder}")


main()
