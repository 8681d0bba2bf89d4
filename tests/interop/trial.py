"""One client, one edge and one backend, for one cell of the table."""
import contextlib
import random
import time

from tests.e2e.harness import wait_until
from tests.e2e.harness.backends import HttpBackend
from tests.e2e.harness.edge import Edge

from .clients import Task
from .nat import Nat

NOISE = random.Random(9).randbytes(10 << 20)
BODIES = {"/small": NOISE[:3000], "/slow": NOISE[:2 << 20], "/large": NOISE}
PAGE = """<!doctype html><link rel="icon" href="data:,"><script>
(async task => {
  for (let i = 0; i < task.get("connections"); i++) {
    if (i) await new Promise(done => setTimeout(done, 1000 * task.get("pause")));
    const body = await (await fetch(task.get("path"), {cache: "no-store"})).arrayBuffer();
    await fetch("/back", {method: "POST", body});
  }
})(new URLSearchParams(location.search));
</script>"""
# The stylesheet is asked for once the image is on its way.
GALLERY = """<!doctype html><link rel="icon" href="data:,"><body><script>
const arrivals = [], note = what => arrivals.push(what) == 2 && fetch(`/first/${arrivals[0]}`);
fetch("/image", {priority: "low"}).then(image => {
  image.arrayBuffer().then(() => note("image"));
  document.head.append(Object.assign(document.createElement("link"),
    {rel: "stylesheet", href: "/style.css", onload: () => note("stylesheet")}));
});
</script>"""
FILES = {"/gallery": GALLERY, "/image": NOISE, "/style.css": (200, {"Content-Type": "text/css"}, "p {}")}


def in_two_seconds(body):
    for at in range(0, len(body), len(body) // 64):
        time.sleep(2 / 64)
        yield body[at:at + len(body) // 64]


def answer(request):
    if request.path not in BODIES:
        return PAGE if request.path.startswith("/page") else FILES.get(request.path, "thank you")
    body = BODIES[request.path]
    headers = {"Content-Type": "application/octet-stream", "Content-Length": len(body)}
    return 200, headers, in_two_seconds(body) if request.path == "/slow" else body


class Trial(contextlib.ExitStack):
    def __init__(self, network, driver):
        super().__init__()
        self.network, self.driver, self.certificate = network, driver, driver.client.certificate
        self.authority, self.edges = driver.client.authority, []

    def start_backend(self, host):
        self.backend = HttpBackend(host, answer)
        self.callback(self.backend.stop)
        return self.backend

    def start_edge(self, **options):
        """Without routes of the caller's, it terminates and proxies to a new backend."""
        if "route" not in options:
            options |= self.start_backend(options.get("host", self.network.host)).sections
        self.edges.append(Edge(self.network, self.certificate, dataplane={"workers": 2}, **options))
        return self.edges[-1].start()

    def start_nat(self, server, **options):
        return self.enter_context(contextlib.closing(Nat(self.network, server, **options)))

    def requests(self, path):
        return [request for request in self.backend.requests if request.path == path]

    def attempt(self, server, timeout=60, **options):
        """Says whether the body went to the client and came back, on each connection."""
        task = Task(**options)
        process = self.driver.start(server, task)
        with contextlib.suppress(TimeoutError):
            wait_until(lambda: process.poll() is not None
                       or len(self.requests("/back")) >= task.connections, timeout=timeout)
        returned = [request.body for request in self.requests("/back")]
        assert all(body == BODIES[task.path] for body in returned), "other bytes came back"
        return len(returned) >= task.connections

    def exchange(self, server, **options):
        assert self.attempt(server, **options), "the body did not come back"
