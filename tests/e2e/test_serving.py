"""Real clients get pages through the real binary."""
import hashlib
import os
import random
import subprocess

import pytest

from harness import ROOT, V1, V2, wait_until

# The browser fetches and runs a script, which tells the backend what protocol brought the page.
PAGES = {
    "/": (200, {}, '<!doctype html><script src="/script"></script><p>hello'),
    "/script": (200, {"Content-Type": "text/javascript"},
                "fetch('/seen/' + performance.getEntriesByType('navigation')[0].nextHopProtocol)"),
}


def site(request):
    return PAGES.get(request.path, "")


@pytest.mark.parametrize("flags, original, negotiated, negotiations", [
    (["--version=v1"], "v1", V1, 0),
    (["--version=v2"], "v2", V2, 0),
    (["--version=v1", "--available-versions=v2,v1"], "v1", V2, 0),
    (["--version=v2", "--available-versions=v1,v2"], "v2", V1, 0),
    (["--version=0x1a2a3a4a", "--preferred-versions=v2,v1", "--available-versions=v2,v1"],
     "v2", V2, 1),
], ids=["v1", "v2", "v1 to v2", "v2 to v1", "after Version Negotiation"])
def test_gtlsclient_gets_a_page_in_each_version(start_edge, start_backend, client, flags, original,
                                                negotiated, negotiations):
    edge = start_edge(**start_backend("hello").sections)
    fetch = client.get(edge, *flags)
    assert (fetch.status, fetch.body, fetch.version) == (200, b"hello", negotiated)
    assert fetch.saw_version_negotiation == bool(negotiations)
    assert edge.metric("version_negotiations_total") == negotiations
    assert edge.metric("handshakes_total", original=original,
                       negotiated="v1" if negotiated == V1 else "v2") == 1


def test_every_cipher_suite_works_in_both_versions(start_edge, client):
    edge = start_edge(route=[{"respond": {"status": 203, "body": "fixed"}}])
    for cipher in ("AES-128-GCM", "AES-256-GCM", "CHACHA20-POLY1305"):
        for version in ("v1", "v2"):
            fetch = client.get(edge, f"--version={version}",
                               f"--ciphers=NORMAL:-VERS-ALL:+VERS-TLS1.3:-CIPHER-ALL:+{cipher}")
            assert (fetch.status, fetch.body) == (203, b"fixed")
            assert f"Negotiated cipher suite is {cipher}" in fetch.log


def test_chromium_loads_a_page(start_edge, start_backend, client):
    backend = start_backend(site)
    edge = start_edge(**backend.sections)
    client.chromium(edge, wait=False)
    assert backend.wait_for_request("/seen/").path == "/seen/h3"
    assert edge.metric("handshakes_total", original="v1") >= 1


def test_firefox_starts_in_v1_and_ends_in_v2(start_edge, start_backend, client):
    backend = start_backend(site)
    edge = start_edge(**backend.sections)
    client.firefox(edge)
    assert backend.wait_for_request("/seen/").path == "/seen/h3"
    assert edge.metric("handshakes_total", original="v1", negotiated="v2") >= 1
    assert edge.metric("handshakes_total", negotiated="v1") == 0


def test_100_mib_arrive_with_the_same_hash(start_edge, start_backend, client):
    body = random.Random(1).randbytes(100 << 20)
    fetch = client.get(start_edge(**start_backend(body).sections), "--quiet")
    assert hashlib.sha256(fetch.body).hexdigest() == hashlib.sha256(body).hexdigest()
    fetch.file.unlink()


def test_the_edge_forgets_a_connection_that_has_gone_silent(start_edge, client):
    edge = start_edge(transport={"idle_timeout": "1s"})
    fetch = client.start(edge, stay=True)
    wait_until(lambda: fetch.status == 200, "the response")
    fetch.process.kill()
    edge.wait_for_metric("closed_connections_total", cause="idle")
    wait_until(lambda: edge.metric("connections") == 0, "the connection to be freed")


@pytest.mark.unsanitized("the demo runs the release build")
def test_the_demo_shows_every_version_and_leaves_nothing_behind(tmp_path):
    done = subprocess.run(["unshare", "--net", "bash", "scripts/lib/demo.sh", "--once"], cwd=ROOT,
                          env={**os.environ, "TMPDIR": str(tmp_path)}, capture_output=True,
                          text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    assert [line.strip() for line in done.stdout.splitlines() if "200 over" in line] == [
        "200 over HTTP/1.1: Hello from the first backend",
        "200 over HTTP/2: Hello from the second backend",
        "200 over QUIC v1: Hello from the first backend",
        "200 over QUIC v2: Hello from the second backend",
        "200 over QUIC v2: Hello from the first backend"]
    assert not list(tmp_path.iterdir())
    assert str(tmp_path) not in subprocess.getoutput("readlink /proc/[0-9]*/cwd")
