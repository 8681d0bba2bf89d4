import argparse
import dataclasses
import os
import platform
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from tests.e2e.harness import QUICEDGE, ROOT

from . import bypass, chart, floods, goodput, idle, memory, overload, report, tcp, upgrade, wire
from .figure import Figure
from .lab import Lab, Options, open_lab
from .servers import program

ROWS: dict[str, Callable[[Lab], Iterator[Figure]]] = {
    "vn": wire.version_negotiation,
    "retry": wire.retry,
    "passthrough": wire.passthrough,
    "connection": wire.connection,
    "resumed": wire.resumed,
    "fixed": wire.fixed,
    "proxied": wire.proxied,
    "proxied-browser": wire.proxied_browser,
    "proxied-http2": wire.proxied_http2,
    "proxied-rules": wire.proxied_rules,
    "tcp-http2": tcp.from_http2,
    "tcp-http1": tcp.from_http1,
    "download": wire.download,
    "upload": wire.upload,
    "goodput": goodput.goodput,
    "fairness": goodput.fairness,
    "flood": floods.forged_initials,
    "flood-incomplete": floods.unfinished_flights,
    "idle": idle.idle_connections,
    "upgrade": upgrade.longest_wait,
    "bypass-vn": bypass.version_negotiation,
    "bypass-retry": bypass.retry,
    "bypass-passthrough": bypass.passthrough,
    "bypass-tunnel": bypass.tunnel,
    "bypass-connection": bypass.connection,
    "bypass-fixed": bypass.fixed,
    "bypass-download": bypass.download,
    "bypass-flood-half": overload.half,
    "bypass-flood-twice": overload.twice,
    "memory-parser": memory.parser,
    "memory-door": memory.door,
    "memory-flows": memory.flows,
    "memory-workers": memory.two_workers,
}


def executable(text: str) -> Path:
    if not os.path.isfile(text) or not os.access(text, os.X_OK):
        raise argparse.ArgumentTypeError(f"{text} is not a program")
    return Path(text).absolute()


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", usage=argparse.SUPPRESS)
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help=f"by default all: {', '.join(ROWS)}")
    add("--seconds", type=float, default=0.4, help="of each round (0.4)")
    add("--rounds", type=int, default=11, help="the table gives their median (11)")
    add("--flood-rate", type=int, metavar="N",
        help="forged Initials a second on the veth (half of what the worker can answer)")
    add("--driver", choices=["af_xdp", "af_packet"], default="af_xdp", help="on the veth (af_xdp)")
    add("--cores", type=int, nargs=2, default=sorted(os.sched_getaffinity(0))[-2:],
        metavar=("LOAD", "SERVER"), help="(the last two)")
    add("--quicedge", type=executable, default=QUICEDGE, metavar="PATH", help="another build")
    add("--nginx", type=executable, metavar="PATH", help="another build, with HTTP/3 and stream")
    add("--same-tls-nginx", type=executable, help=argparse.SUPPRESS)  # from the script
    add("--haproxy", type=executable, metavar="PATH", help="another build, with QUIC")
    add("--alone", action="store_true", help="leave out nginx and HAProxy")
    add("--perf", type=Path, metavar="FILE", help="have `perf record` profile quicedge's last round")
    add("--json", type=Path, default=ROOT / "build/bench.json", metavar="FILE",
        help="(build/bench.json)")
    add("--chart", type=Path, default=ROOT / "build/bench.svg", metavar="FILE",
        help="(build/bench.svg)")
    arguments = parser.parse_args()
    if unknown := [row for row in arguments.rows if row not in ROWS]:
        parser.error(f"there is no row {unknown[0]}; choose from {', '.join(ROWS)}")
    if not 0.1 <= arguments.seconds <= 60 or not 1 <= arguments.rounds <= 100:
        parser.error("a row takes 1 to 100 rounds of 0.1 to 60 seconds")
    if arguments.flood_rate is not None and not 1000 <= arguments.flood_rate <= 500_000:
        parser.error("a flood has 1000 to 500000 Initials a second")
    if len(set(arguments.cores) & os.sched_getaffinity(0)) < 2:
        parser.error("it takes two cores that this process may use")
    return arguments


def describe_setting(options: Options) -> dict[str, str]:
    def said(pattern: str, *command: object) -> str:
        text = subprocess.run(list(map(str, command)), text=True, stdout=subprocess.PIPE,
                              stderr=subprocess.STDOUT).stdout
        return ", ".join(re.findall(pattern, text, re.MULTILINE))

    processor = said(r"^Model name:\s*(.*)", "env", "LC_ALL=C", "lscpu")
    return {
        "machine": f"{processor}, {os.cpu_count()} cores, Linux {platform.release()}",
        "quicedge": said(r"^.+", options.quicedge, "--version"),
        **{name: said(r"(?<=version: nginx/)\S+|(?<=^built with ).*", *program("nginx", given), "-V")
           for name, given in (("nginx", options.same_tls_nginx or options.nginx),
                               ("nginx (OpenSSL)", None))},
        "HAProxy": said(r"(?<=^HAProxy version )\S+|(?<=^Running on OpenSSL version : )\S+ \S+",
                        *program("haproxy", options.haproxy), "-vv"),
        "method": f"{options.driver}, median of {options.rounds} rounds of {options.seconds:g} s",
    }


def main() -> int:
    arguments = parse_arguments()
    options = Options(**{field.name: getattr(arguments, field.name)
                         for field in dataclasses.fields(Options)})
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    setting = describe_setting(options)
    figures: list[Figure] = []
    failures = {}
    rows = arguments.rows or list(ROWS)
    start = time.monotonic()
    for index, row in enumerate(rows, 1):
        print(f"[{index}/{len(rows)}] {time.monotonic() - start:3.0f} s  {row}", file=sys.stderr)
        try:
            with tempfile.TemporaryDirectory(prefix="quicedge-bench-") as folder, \
                    open_lab(Path(folder), options) as lab:
                figures += ROWS[row](lab)
        except Exception as failure:  # the other rows are still worth having
            failures[row] = str(failure)
            print(f"{row} failed: {failure}", file=sys.stderr)
        arguments.json.write_text(report.to_json(setting, figures, failures))

    print("\n".join(f"{name}: {value}" for name, value in setting.items()))
    print(report.table(figures), report.details(figures), sep="\n\n")
    arguments.chart.write_text(chart.to_svg([figure for figure in figures if figure.has_target]))
    return 1 if failures else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(1)
