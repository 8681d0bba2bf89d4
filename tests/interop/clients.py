"""Six clients with a common interface. Each fetches a body, and posts what it got to /back."""
import contextlib
import dataclasses
import json
import shutil
import subprocess
from pathlib import Path

from tests.e2e.harness import PEERS, V1, V2
from tests.e2e.harness.clients import NAME
from tests.e2e.harness.dns import publish_ech
from tests.e2e.harness.h3 import go_program
from tests.e2e.harness.http3 import Http3Client

TRIXIE = PEERS / "trixie"
NAMES = {V1: "v1", V2: "v2"}
# Longer than the edge's idle timeout in the cases that need a second connection.
PAUSE_SECONDS = 6
OLD_LABEL = 'derives the next keys with v1\'s label, not the "quicv2 ku" of RFC 9369 §3.3.2, and stalls'

NO_BROWSER = {"priorities": "loads no pages"}
NO_WEBTRANSPORT = {"webtransport": "has no WebTransport"}
NO_ECH = {"ech": "has no ECH in this build"}
NO_COMPRESSION = {"compression": "offers no certificate compression"}


@dataclasses.dataclass
class Task:
    """A client does as much of this as it has a way to."""

    path: str = "/small"
    versions: tuple[int, ...] = (V1,)  # the first is the one to begin in
    connections: int = 1  # one after another, with the ticket of the one before
    early: bool = False
    update_keys: bool = False
    move: bool = False
    ech: str = ""  # an ECHConfigList in base64


def installed(package, root="/"):
    version = subprocess.check_output(["dpkg-query", f"--admindir={root}/var/lib/dpkg", "-W", "-f",
                                       "${source:Upstream-Version}", package], text=True)
    return version.partition("+")[0]


class Driver:
    # By case, why the client cannot. Such a case is tried all the same, and counts as one that it
    # cannot do only if the wire shows that the client never took its part.
    limits = {}
    moves_when_asked = False

    def __init__(self, client):
        self.client, self.namespace, self.folder = client, client.namespace, client.namespace.folder

    def start(self, server, task):
        """Returns the Process that makes the last request."""
        raise NotImplementedError

    def describe(self, server, task, authority):
        return json.dumps({"address": server.address, "port": server.port, "name": NAME,
                           "authority": str(authority), **dataclasses.asdict(task)})

    def start_in_trixie(self, *command):
        """There, the working folder is this run's, and has the authority as ca.pem."""
        shutil.copy(self.client.authority.file, self.folder / "ca.pem")
        return self.namespace.start(
            "unshare", "--mount", "sh", "-c", 'mount --bind "$0" "$1/mnt" && exec chroot "$@"',
            self.folder, TRIXIE, "env", "--chdir=/mnt", *command)


class Ngtcp2(Driver):
    title = "ngtcp2"
    limits = NO_WEBTRANSPORT | NO_ECH | NO_COMPRESSION | NO_BROWSER
    moves_when_asked = True

    @staticmethod
    def version():
        return installed("ngtcp2-client")

    def start(self, server, task):
        names = [NAMES[version] for version in task.versions]
        flags = ["--quiet", f"--version={names[0]}", f"--preferred-versions={','.join(names)}",
                 f"--available-versions={','.join(names)}"]
        if task.connections > 1:
            flags += [f"--session-file={self.folder}/ticket", f"--tp-file={self.folder}/parameters",
                      "--wait-for-ticket", *([] if task.early else ["--disable-early-data"])]
        flags += ["--key-update=200ms"] * task.update_keys + ["--change-local-addr=200ms"] * task.move
        for _ in range(task.connections):
            fetch = self.client.get(server, task.path, *flags)
            post = self.client.get(server, "/back", "--http-method=POST", f"--data={fetch.file}", *flags)
        return post.process


class Browser(Driver):
    @staticmethod
    def page(task):
        return f"/page?path={task.path}&connections={task.connections}&pause={PAUSE_SECONDS}"

    def open_page(self, server, path):
        self.client.open_page(self.title.lower(), server, path)

    def use_webtransport(self, server, site):
        self.open_page(server, "/")
        site.check()

    def start_with_ech(self, server, task):
        return self.client.browse(self.title.lower(), server, f"https://{NAME}{self.page(task)}",
                                  self.client.authority.file,
                                  publish_ech(self.namespace, server, task.ech, alpn="h3"))


class Chromium(Browser):
    title = "Chromium"
    limits = {
        "client-key-update": "has no setting that begins one",
        "vn": "gives up on Version Negotiation, also when it is told to speak both versions",
        "switch": "lists only the version that it begins in, also when it is told to speak both"}

    @staticmethod
    def version():
        return installed("chromium").partition(".")[0]

    def start(self, server, task):
        if task.ech:
            return self.start_with_ech(server, task)
        versions = ",".join(f"RFC{NAMES[version]}" for version in task.versions)
        flags = [] if task.versions == (V1,) else [f"--quic-version={versions}"]
        return self.client.chromium(server, self.page(task), *flags, wait=False)


class Firefox(Browser):
    title = "Firefox"
    limits = {
        "client-key-update": "has no setting that begins one",
        "v2": "always begins in v1, and reaches v2 by the switch or by Version Negotiation",
        "v2-key-update": OLD_LABEL,
        "migration": "stays on a path that has failed"}

    @staticmethod
    def version():
        return installed("firefox-esr").partition(".")[0]

    def start(self, server, task):
        if task.ech:
            return self.start_with_ech(server, task)
        return self.client.firefox(server, self.page(task))


class QuicGo(Driver):
    title = "quic-go"
    limits = {
        "switch": "sends no version_information",
        "v2-key-update": OLD_LABEL,
        "migration": "has no call that moves a connection, and stays on a path that has failed",
        **NO_WEBTRANSPORT, **NO_COMPRESSION, **NO_BROWSER}

    @staticmethod
    def version():
        return installed("golang-github-lucas-clemente-quic-go-dev")

    def start(self, server, task):
        return self.namespace.start(go_program("quic-go", "tests/interop"),
                                    self.describe(server, task, self.client.authority.file))


class Aioquic(Driver):
    title = "aioquic"
    limits = {"v2-key-update": OLD_LABEL, **NO_ECH, **NO_COMPRESSION, **NO_BROWSER}
    moves_when_asked = True

    @staticmethod
    def version():
        return installed("python3-aioquic", TRIXIE)

    def start(self, server, task):
        script = Path(shutil.copy(Path(__file__).with_name("aioquic_client.py"), self.folder))
        return self.start_in_trixie("python3", script.name, self.describe(server, task, "ca.pem"))

    def use_webtransport(self, server, _site):
        with contextlib.closing(Http3Client(self.namespace, server)) as made:
            client = made.connection
            session = client.ask_for_session("/echo")
            assert client.wait(lambda: session.headers)[":status"] == "200"
            stream = client.open(session, b"ping", end=True)
            client.send_datagram(session, b"pong")
            client.wait(lambda: stream.ended and client.datagrams)
            assert (stream.body, client.datagrams) == (b"ping", [b"pong"])


class Curl(Driver):
    title = "curl"
    limits = {
        **dict.fromkeys(["resumption", "0-rtt"], "on OpenSSL's QUIC, offers no ticket"),
        "client-key-update": "has no option that begins one",
        **dict.fromkeys(["vn", "v2", "switch", "v2-key-update"], "on OpenSSL's QUIC, speaks only v1"),
        "migration": "has no option that moves a connection, and stays on a path that has failed",
        **NO_WEBTRANSPORT, **NO_ECH, **NO_COMPRESSION, **NO_BROWSER}

    @staticmethod
    def version():
        return installed("curl", TRIXIE)

    def start(self, server, task):
        url = f"https://{NAME}:{server.port}"
        common = ["--http3-only", "--no-progress-meter", "--noproxy", "*", "--cacert", "ca.pem",
                  "--resolve", f"{NAME}:{server.port}:{server.address}",
                  *["--tls-earlydata"] * task.early]
        get = [*common, "--output", "body", url + task.path]
        post = [*common, "--request", "POST", "--upload-file", "body", f"{url}/back"]
        pace = ["--rate", f"{60 // PAUSE_SECONDS}/m"] if task.connections > 1 else []
        return self.start_in_trixie("curl", *pace, *([*get, "--next", *post, "--next"]
                                                     * task.connections)[:-1])


DRIVERS = [Ngtcp2, Chromium, Firefox, QuicGo, Aioquic, Curl]
