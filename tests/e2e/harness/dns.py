"""A name server on a namespace's loopback."""
import collections
import select
import threading

from dnslib import QTYPE, RCODE, RR, DNSRecord

from .clients import NAME
from .edge import with_mount


class NameServer:
    """Answers from `zone`, in the text of a zone file."""

    def __init__(self, namespace, zone):
        self.zone, self.asked, self.socket = zone, collections.Counter(), namespace.socket()
        self.socket.bind(("127.0.0.1", 53))
        (namespace.folder / "resolv.conf").write_text("nameserver 127.0.0.1\n")
        self.launcher = with_mount(namespace.folder / "resolv.conf", "/etc/resolv.conf")
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        held = collections.defaultdict(list)
        with self.socket:
            while select.select([self.socket], [], [], 30)[0]:
                data, sender = self.socket.recvfrom(512)
                reply = DNSRecord.parse(data).reply()
                known = [record for record in RR.fromZone(self.zone) if record.rname == reply.q.qname]
                reply.add_answer(*(record for record in known if record.rtype == reply.q.qtype))
                reply.header.rcode = RCODE.NOERROR if known else RCODE.NXDOMAIN
                self.asked[str(reply.q.qname), QTYPE[reply.q.qtype]] += 1
                held[reply.q.qname].append((reply.pack(), sender))
                # Once it has an address, a browser waits only milliseconds for an HTTPS record.
                if any(record.rtype == QTYPE.HTTPS for record in known) and \
                        not self.asked[str(reply.q.qname), "HTTPS"]:
                    continue
                while held[reply.q.qname]:
                    self.socket.sendto(*held[reply.q.qname].pop())


def publish_ech(namespace, server, config, alpn):
    """Returns the launcher for a client that is to find the server and its ECH key in DNS."""
    return NameServer(namespace, f"{NAME}. 60 IN A {server.address}\n"
                                 f"{NAME}. 60 IN HTTPS 1 . alpn={alpn} echconfig={config}").launcher
