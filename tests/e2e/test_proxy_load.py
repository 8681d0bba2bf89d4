"""Browsers, large bodies, many requests, and backends that die."""
import collections
import hashlib
import json
import random
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import origin as origin_program
from harness import wait_until
from harness.backends import start_nginx
from harness.edge import one_pool
from harness.h3 import Requests
from harness.origin import Origin

MIB = 1 << 20
GIB = 1 << 30

# When all its images have loaded, it uploads a file, and then posts a form that says what it saw.
PAGE = """<!doctype html>
{images}
<form method="post" action="/form" enctype="multipart/form-data">
  <input name="seen"><input name="attachment" type="file">
</form>
<script>
onload = async () => {{
  const loaded = [...document.images].filter((image, i) => image.naturalWidth == i + 1).length;
  const protocols = new Set(performance.getEntriesByType("resource").map(r => r.nextHopProtocol));
  const file = new File([new Uint8Array(3000000).map((_, i) => i % 251)], "upload.bin");
  const put = await fetch("/uploads/upload.bin", {{method: "PUT", body: file}});
  const files = new DataTransfer();
  files.items.add(file);
  const form = document.forms[0];
  form.attachment.files = files.files;
  form.seen.value = `${{loaded}} images over ${{[...protocols]}}, upload ${{put.status}}`;
  form.submit();
}};
</script>"""


@pytest.mark.parametrize("browser", ["chromium", "firefox"])
@pytest.mark.long
def test_a_browser_loads_100_resources_posts_a_form_and_uploads_a_file_through_nginx(
        browser, network, start_edge, start_backend, client):
    site = network.folder / "site"
    (site / "uploads").mkdir(parents=True)
    for i in range(100):
        (site / f"{i}.svg").write_text(f'<svg xmlns="http://www.w3.org/2000/svg" width="{i + 1}" '
                                       f'height="1"><!--{"x" * 500 * i}--></svg>')
    (site / "index.html").write_text(
        PAGE.format(images="".join(f'<img src="{i}.svg">' for i in range(100))))
    application = start_backend("thank you")
    start_nginx(network.host, f"root {site}; location /uploads/ {{ dav_methods PUT; }}"
                              f"location = /form {{ proxy_pass http://{application.endpoint}; }}")
    edge = start_edge(**one_pool("127.0.0.1:8080"))

    client.chromium(edge, wait=False) if browser == "chromium" else client.firefox(edge)
    form = application.wait_for_request("/form")
    uploaded = (bytes(range(251)) * 12_000)[:3_000_000]
    assert b"100 images over h3, upload 201" in form.body
    assert uploaded in form.body
    assert (site / "uploads/upload.bin").read_bytes() == uploaded


@pytest.mark.unsanitized("it measures resident memory, and moves two gibibytes")
def test_a_gibibyte_goes_up_and_down_to_a_slow_reader_in_bounded_memory(network, start_edge, client):
    origin = Origin(network.host)
    edge = start_edge(**one_pool(origin.endpoint))
    h3 = Requests(client, edge)
    before = edge.resident_bytes

    result = h3.start("upload", path="/", size=GIB)
    peer, received, size = origin.accept(), hashlib.sha256(), 0
    for chunk in peer.chunks():
        received.update(chunk)
        size += len(chunk)
    peer.answer(received.hexdigest())
    upload = result()
    assert (size, upload["answer"]) == (GIB, upload["sha256"])

    def send():
        peer.read_head().send(f"HTTP/1.1 200 OK\r\nContent-Length: {GIB}\r\n\r\n")
        noise, sent = random.Random(1).randbytes(MIB + 1024), hashlib.sha256()
        for i in range(1024):
            sent.update(noise[i:i + MIB])
            peer.send(noise[i:i + MIB])
        return sent.hexdigest()

    with ThreadPoolExecutor() as pool:
        sent = pool.submit(send)
        download = h3.run("download", path="/", slow=True)
    assert (download["size"], download["sha256"]) == (GIB, sent.result())
    growth = edge.peak_resident_bytes - before
    print(f"the edge grew by {growth / MIB:.1f} MiB at its peak")
    assert growth < 16 * MIB


@pytest.mark.parametrize("checks", [None, {"interval": "50ms", "path": "/health"}],
                         ids=["passive", "active"])
@pytest.mark.threads
def test_killing_one_of_three_backends_fails_no_get_and_repeats_no_post(
        checks, network, start_edge, client):
    def start(port, name):
        journal = network.folder / name
        process = network.host.start(sys.executable, "-I", origin_program.__file__, port, journal)
        network.host.wait_for_port(port)
        return process, journal

    def requests_in(journal):
        return [line for line in journal.read_text().splitlines() if "/health" not in line]

    backends = [start(port, f"journal-{port}") for port in (8081, 8082, 8083)]
    edge = start_edge(**one_pool("127.0.0.1:8081", "127.0.0.1:8082", "127.0.0.1:8083",
                                 health_check=checks, eject_for="1h" if checks else "200ms"))
    h3 = Requests(client, edge)
    result = h3.start("load", methods=["GET", "POST", "GET", "POST", "GET"], path="/",
                      count=1_000_000, parallel=64)
    victim, journal = backends[0]
    wait_until(lambda: len(requests_in(journal)) > 300, "load on the first backend")
    victim.stop(signal.SIGKILL)
    if checks:
        edge.process.wait_for_log("127.0.0.1:8081 is down")
    wait_until(lambda: edge.metric("backend_up", server="127.0.0.1:8081") == 0, "its ejection")
    backends.append(start(8081, "journal-restarted"))
    wait_until(lambda: len(requests_in(backends[-1][1])) > 300, "load on the restarted backend")
    h3.halt()

    outcomes = result()["outcomes"]
    assert set(outcomes) - {"POST 502"} == {"GET 200", "POST 200"}
    assert outcomes.get("POST 502", 0) <= 64  # only those in flight at the kill
    assert edge.metric("proxy_retries_total") > 0
    posts = collections.Counter(line for _, journal in backends for line in requests_in(journal)
                                if line.startswith("POST"))
    assert len(posts) >= outcomes["POST 200"] and max(posts.values()) == 1


@pytest.mark.unsanitized("it measures resident memory")
def test_100000_requests_and_10000_cancellations_leave_memory_and_descriptors_flat(
        network, start_edge, client):
    start_nginx(network.host, f"keepalive_requests 1000; return 200 {'x' * 1024};")
    silent = Origin(network.host)
    pools = {"web": {"servers": ["127.0.0.1:8080"], "keepalive_timeout": "200ms"},
             "silent": {"servers": [silent.endpoint]}}
    edge = start_edge(route=[{"pool": "web"}, {"path_prefix": "/silent", "pool": "silent"}],
                      pool=pools, transport={"cancel_rate": 0})
    descriptors = edge.descriptors
    h3 = Requests(client, edge)

    def work(requests, cancellations):
        assert h3.load(requests) == {"GET 200": requests}
        h3.run("cancel", path="/silent", count=cancellations, parallel=100)
        wait_until(lambda: edge.metric("http_requests_active") == 0, "the last cancellation")
        # One more for the admin connection that may not have closed yet.
        wait_until(lambda: edge.descriptors <= descriptors + 1, "backend connections to close")
        return edge.resident_bytes

    warm = work(5_000, 500)
    growth = work(100_000, 10_000) - warm
    cancelled = edge.metric("http_requests_cancelled_total")
    print(f"the edge grew by {growth / 1024:.0f} KiB; {cancelled:.0f} cancellations reached a route")
    assert growth < MIB
    assert cancelled > 1_000


@pytest.mark.threads
def test_reloads_under_load_fail_no_request_and_weights_are_kept(
        network, start_edge, start_backend, client):
    light, heavy = start_backend(), start_backend()
    edge = start_edge(**one_pool(light.endpoint, {"address": heavy.endpoint, "weight": 3}))
    h3 = Requests(client, edge)
    assert h3.load(200, parallel=8) == {"GET 200": 200}
    assert (len(light.requests), len(heavy.requests)) == (50, 150)

    result = h3.start("load", methods=["GET", "POST"], path="/", count=1_000_000, parallel=16)
    for backend in [light, heavy] * 5:
        assert edge.reload(**one_pool(backend.endpoint, balance="client_hash"))
        served = len(backend.requests)
        wait_until(lambda: len(backend.requests) > served + 32, "requests at the new server")
    h3.halt()
    assert set(result()["outcomes"]) == {"GET 200", "POST 200"}


@pytest.mark.threads
def test_three_workers_agree_on_a_clients_server_and_share_one_log(
        network, start_edge, start_backend, client):
    backends = [start_backend(host=network.client) for _ in range(4)]
    edge = start_edge(dataplane={"driver": "tap", "workers": 3}, access_log={"path": "access.log"},
                      **one_pool(*(backend.endpoint for backend in backends), balance="client_hash"))
    for _ in range(12):
        h3 = Requests(client, edge)
        assert h3.load(50, parallel=4) == {"GET 200": 50}
        h3.close()
    assert sorted(len(backend.requests) for backend in backends) == [0, 0, 0, 600]
    assert edge.stop() == 0
    lines = (network.folder / "access.log").read_text().splitlines()
    assert [json.loads(line)["status"] for line in lines] == [200] * 600


def test_a_connection_survives_10000_requests_that_are_all_open_when_they_are_cancelled(
        network, start_edge, client):
    silent = Origin(network.host)
    edge = start_edge(route=[{"respond": {}}, {"path_prefix": "/silent", "pool": "web"}],
                      pool={"web": {"servers": [silent.endpoint]}},
                      transport={"max_streams": 10_000})
    descriptors = edge.descriptors
    h3 = Requests(client, edge)
    assert h3.load(1) == {"GET 200": 1}
    h3.run("cancel", path="/silent", count=10_000, parallel=10_000)
    assert h3.load(10) == {"GET 200": 10}
    wait_until(lambda: edge.metric("http_requests_active") == 0, "the last cancellation")
    wait_until(lambda: edge.descriptors <= descriptors + 1, "backend connections to close")
