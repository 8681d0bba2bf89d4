"""Subnets behind a Linux router, and a client beyond it."""
import tomllib

from . import ROOT
from .network import Namespace

SERVICE, SERVICE6 = "203.0.113.10", "2001:db8:5::10"
OUTSIDE, OUTSIDE6 = "198.51.100.2", "2001:db8:7::2"


def example(name):
    sections = tomllib.loads((ROOT / "examples" / name).read_text())
    return {key: value for key, value in sections.items() if key not in ("admin", "certificate")}


class Racks:
    """The harness's `client` namespace is the router.

    Rack N is 10.0.N.0/24 and 2001:db8:aN::/64. In each, the router's addresses end in 1 and the
    host's in 21. Those that end in 31 are for quicedge.
    """

    def __init__(self, network):
        self.network, self.router = network, network.client
        for key in ("ipv4/ip_forward", "ipv6/conf/all/forwarding", "ipv4/fib_multipath_hash_policy",
                    "ipv6/fib_multipath_hash_policy"):
            self.router.sysctl(f"net/{key}", 1)
        # Replies come from the shared address, wherever the route to that leads.
        for device in ("all", "default", "eth0"):
            self.router.sysctl(f"net/ipv4/conf/{device}/rp_filter", 0)
        self.outside = self._attach("wan", "198.51.100.", "2001:db8:7::", 2)

    def _attach(self, name, subnet, subnet6, number):
        host = Namespace(self.network.folder)
        self.network.namespaces.append(host)
        self.router.ip(f"link add {name} type veth peer name eth0 netns {host.name}",
                       f"link set {name} gso_max_segs 1 up", f"address add {subnet}1/24 dev {name}",
                       f"address add {subnet6}1/64 dev {name}")
        host.ip("link set eth0 gso_max_segs 1 up", f"address add {subnet}{number}/24 dev eth0",
                f"address add {subnet6}{number}/64 dev eth0", f"route add default via {subnet}1",
                f"route add default via {subnet6}1")
        return host

    def add(self, rack):
        return self._attach(f"rack{rack}", *self.addresses(rack, ""), 21)

    @staticmethod
    def addresses(rack, number=31):
        return [f"10.0.{rack}.{number}", f"2001:db8:a{rack}::{number}"]

    def dataplane(self, rack, **keys):
        return {"source_addresses": self.addresses(rack), "gateway": self.addresses(rack, 1), **keys}

    def route_service_to(self, rack):
        self.router.ip(*(f"route replace {service} via {hop}"
                         for service, hop in zip((SERVICE, SERVICE6), self.addresses(rack))))
