import argparse
import contextlib
import ipaddress
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from . import generator, server
from .plan import PATIENCE, Failure, printable


def usual_cores(pci: str | None) -> list[int]:
    """Those near the NIC, but for the first, which is left to the host."""
    cores = sorted(os.sched_getaffinity(0))
    with contextlib.suppress(OSError):
        near = int(Path(f"/sys/bus/pci/devices/{pci}/local_cpus").read_text().replace(",", ""), 16)
        cores = [core for core in cores if near >> core & 1] or cores
    return cores[1:9] or cores


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench-pair", usage=argparse.SUPPRESS)
    add = parser.add_argument
    add("role", choices=["server", "generator"])
    add("address", metavar="ADDRESS", type=lambda text: str(ipaddress.ip_address(text)),
        help="the server's IP address on another link, over which the two agree on each step")
    device = parser.add_mutually_exclusive_group(required=True)
    device.add_argument("--pci", metavar="ADDRESS", help="the NIC at this end of the cable")
    device.add_argument("--interface", metavar="NAME", help="or its kernel interface, through af_packet")
    add("--cores", type=int, nargs="+", metavar="CORE",
        help="for the server's workers, or the generator's threads (up to 8 near the NIC)")
    add("--port", type=int, default=9465, help="the TCP port on ADDRESS (9465)")
    add("--seconds", type=float, default=5, help="of each row; for the generator (5)")
    add("--parallel", type=int, default=32,
        help="connections at once for each worker; for the generator (32)")
    add("--build", type=lambda text: Path(text).absolute(), help=argparse.SUPPRESS)  # from the script
    add("--check-only", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    options.cores = options.cores or usual_cores(options.pci)
    if not set(options.cores) <= os.sched_getaffinity(0) or len(set(options.cores)) < len(options.cores):
        parser.error("name each core once, and only those that this process may use")
    if not 0.1 <= options.seconds <= PATIENCE or not 1 <= options.parallel <= 128:
        parser.error(f"a row takes 0.1 to {PATIENCE} seconds, and 1 to 128 connections for each worker")
    if not 0 < options.port < 65536:
        parser.error("a port is from 1 to 65535")
    return options


def main() -> None:
    options = parse_arguments()
    if options.check_only:
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    connect, run = {"server": (server.connect, server.run),
                    "generator": (generator.connect, generator.run)}[options.role]
    channel = connect(options)
    try:
        with tempfile.TemporaryDirectory(prefix="quicedge-bench-") as folder:
            print(printable(run(options, channel, Path(folder))))
    except Failure as failure:
        with contextlib.suppress(OSError):
            channel.send(failure=str(failure))
        raise


if __name__ == "__main__":
    try:
        main()
    except (Failure, OSError, subprocess.SubprocessError) as error:
        sys.exit(f"bench-pair: {printable(error)}")
    except KeyboardInterrupt:
        sys.exit(1)
