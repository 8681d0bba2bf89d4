"""Network namespaces with no route out, and the processes that run in them."""
import contextlib
import ctypes
import itertools
import os
import signal
import socket
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from . import PATIENCE, wait_until

CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)
_serial = itertools.count()


def _set_namespace(file: IO[str]) -> None:
    if _libc.setns(file.fileno(), CLONE_NEWNET) != 0:
        raise OSError(ctypes.get_errno(), "setns")


class Process(subprocess.Popen[bytes]):
    """A background process in a group of its own, whose output goes to a file."""

    def __init__(self, command: list[str], log: Path, **options: Any):
        self.log_file = Path(log)
        with open(log, "wb") as output:
            options = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output, **options}
            super().__init__(command, start_new_session=True, **options)

    @property
    def log(self) -> str:
        return self.log_file.read_text(errors="replace")

    def wait_for_log(self, text: str, count: int = 1) -> None:
        wait_until(lambda: self.poll() is not None or self.log.count(text) >= count, repr(text))
        assert self.log.count(text) >= count, f"ended without {text!r}:\n{self.log[-4000:]}"

    @contextlib.contextmanager
    def stalled(self) -> Iterator[None]:
        self.send_signal(signal.SIGSTOP)
        try:
            wait_until(lambda: all(") T " in (task / "stat").read_text()
                                   for task in Path(f"/proc/{self.pid}/task").iterdir()), "it to stop")
            yield
        finally:
            self.send_signal(signal.SIGCONT)

    def stop(self, first: int = signal.SIGTERM) -> int:
        if self.poll() is None:
            os.killpg(self.pid, first)
            try:
                self.wait(10)
            except subprocess.TimeoutExpired:
                os.killpg(self.pid, signal.SIGKILL)
        return self.wait()


class Namespace:
    port: str

    def __init__(self, folder: Path):
        self.name = f"quicedge-{os.getpid()}-{next(_serial)}"
        self.folder = folder
        self.processes: list[Process] = []
        subprocess.run(["ip", "netns", "add", self.name], check=True)
        self.ip("link set lo up")
        self.sysctl("net/ipv6/conf/default/accept_dad", 0)

    def close(self) -> None:
        for process in reversed(self.processes):
            process.stop()
        subprocess.run(["ip", "netns", "delete", self.name], check=True)

    def ip(self, *lines: str) -> None:
        """Runs `ip` commands, such as "link set eth0 mtu 1280"."""
        subprocess.run(["ip", "-n", self.name, "-batch", "-"], input="\n".join(lines) + "\n",
                       text=True, check=True)

    def sysctl(self, key: str, value: object) -> None:
        with self.entered():
            Path("/proc/sys", key).write_text(str(value))

    def _command(self, command: tuple[object, ...], env: dict[str, Any] | None) -> list[str]:
        variables = [f"{name}={value}" for name, value in (env or {}).items()]
        return ["ip", "netns", "exec", self.name, "env", *variables, *map(str, command)]

    def run(self, *command: object, check: bool = True, env: dict[str, Any] | None = None,
            timeout: float = PATIENCE, **options: Any) -> subprocess.CompletedProcess[str]:
        """Runs a command to its end. `env` adds to the environment."""
        done = subprocess.run(self._command(command, env), capture_output=True, text=True,
                              errors="replace", timeout=timeout, **options)
        assert not check or done.returncode == 0, f"{command}:\n{done.stdout}{done.stderr}"
        return done

    def start(self, *command: Any, env: dict[str, Any] | None = None, **options: Any) -> Process:
        """Starts a Process, which ends with the namespace at the latest."""
        log = self.folder / f"{Path(command[0]).name}-{next(_serial)}.log"
        process = Process(self._command(command, env), log, **options)
        self.processes.append(process)
        return process

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """Moves this thread in. Sockets that it opens meanwhile stay there."""
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.name}") as there:
            _set_namespace(there)
            try:
                yield
            finally:
                _set_namespace(home)

    def socket(self, family: int = socket.AF_INET, kind: int = socket.SOCK_DGRAM,
               protocol: int = 0) -> socket.socket:
        with self.entered():
            made = socket.socket(family, kind, protocol)
        made.settimeout(PATIENCE)
        return made

    def wait_for_port(self, port: int, protocol: str = "tcp") -> None:
        wait_until(lambda: self.run("ss", "-Hln", f"--{protocol}", f"sport = :{port}").stdout,
                   f"a listener on {protocol} port {port}")


class Network:
    """One Ethernet link, 192.0.2.0/24 and 2001:db8::/64. Every namespace calls it eth0.

    `client` has the addresses that end in 1. `host`, where the edge and its HTTP backends run,
    has none: the edge answers for those that end in 10.
    """

    CLIENT, CLIENT6 = "192.0.2.1", "2001:db8::1"
    EDGE, EDGE6 = "192.0.2.10", "2001:db8::10"

    def __init__(self, folder: Path):
        self.folder = folder
        self.client = Namespace(folder)
        self.namespaces = [self.client]
        for family in ("iptables", "ip6tables"):  # they would drop the frames that tests corrupt
            with contextlib.suppress(FileNotFoundError):
                self.client.sysctl(f"net/bridge/bridge-nf-call-{family}", 0)
        self.client.ip("link add eth0 address 02:00:00:00:00:01 up type bridge mcast_snooping 0",
                       f"address add {self.CLIENT}/24 dev eth0",
                       f"address add {self.CLIENT6}/64 dev eth0")
        self.host = self.add_host()

    def add_host(self, *addresses: str, queues: int = 1) -> Namespace:
        """Another namespace on the link. Its `port` is its veth's other end, in `client`."""
        host = Namespace(self.folder)
        host.port = f"port{len(self.namespaces)}"
        self.namespaces.append(host)
        # By default, veth carries a UDP GSO batch as one oversized frame, unlike a real link.
        sizes = f"numrxqueues {queues} numtxqueues {queues}"
        self.client.ip(f"link add {host.port} {sizes} type veth peer name eth0 {sizes} "
                       f"netns {host.name}",
                       f"link set {host.port} gso_max_segs 1 master eth0 up")
        host.ip("link set eth0 up",
                *(f"address add {a}/{64 if ':' in a else 24} dev eth0" for a in addresses))
        wait_until(lambda: "state forwarding" in self.client.run(
            "bridge", "link", "show", "dev", host.port).stdout, "the link")
        return host

    def close(self) -> None:
        for namespace in reversed(self.namespaces):
            namespace.close()
