"""QUIC servers that we did not write, for an edge to pass connections through to."""
import os
import subprocess

from . import wait_until
from .backends import QuicBackend, start_caddy
from .clients import NAME
from .edge import endpoint
from .h3 import go_program

ECHO = f"echo.{NAME}"
BIG = os.urandom(2 << 20)


def pool(*servers, **keys):
    return {"protocol": "quic", "servers": list(servers), **keys}


def passing(name, *servers, **keys):
    """Sections that pass one name through, and answer "ok" to all others."""
    return {"route": [{"hosts": [name], "pool": "quic"}, {"respond": {"body": "ok"}}],
            "pool": {"quic": pool(*servers, **keys)}}


class Servers:
    """Each on a host of its own, 192.0.2.N. For direct return it has the edge's addresses too."""

    def __init__(self, network, certificate):
        self.network, self.certificate = network, certificate
        self.root = network.folder / "htdocs"
        self.root.mkdir()
        (self.root / "index.html").write_text("from ngtcp2")
        (self.root / "big").write_bytes(BIG)

    def host(self, number, direct=False):
        host = self.network.add_host(f"192.0.2.{number}", f"2001:db8::{number}")
        if direct:
            host.sysctl("net/ipv4/conf/all/arp_ignore", 1)
            host.sysctl("net/ipv4/conf/all/arp_announce", 2)
            host.ip(f"address add {self.network.EDGE}/32 dev lo",
                    f"address add {self.network.EDGE6}/128 dev lo")
        return host

    def ngtcp2(self, host, address, *flags, port=443):
        server = QuicBackend(host, address, port, self.certificate, self.root, *flags)
        wait_until(lambda: endpoint(address, port) in host.run("ss", "-Hlnu").stdout, "gtlsserver")
        return server

    def caddy(self, host, addresses):
        start_caddy(host, addresses, self.certificate, 'respond "from caddy to {remote_host}"')

    def echo(self, host, address, label, port=443):
        process = host.start(go_program("echo"), "-address", endpoint(address, port), "-label", label,
                             "-chain", self.certificate.chain, "-key", self.certificate.key)
        host.wait_for_port(port, "udp")
        return process


class Echo:
    """A connection for each name, all from one port."""

    def __init__(self, client, edge, *names):
        self.names = names
        self.process = client.namespace.start(
            go_program("echo"), "-address", endpoint(edge.address, edge.port), "-ca",
            client.authority.file, *names, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)

    def say(self, text):
        self.process.stdin.write(text.encode() + b"\n")
        return [self.process.stdout.readline().decode().strip() for _ in self.names]


def ready(edge, count=1):
    edge.wait_for_metric("backend_up", count)
    return edge
