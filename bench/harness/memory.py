"""The memory tier: ratios between the Google Benchmarks of bench/*_bench.cc."""
import json
from collections.abc import Iterator

from tests.e2e.harness import BUILD

from .figure import Figure, Series
from .lab import Failure, Lab

NANOSECONDS = {"ns": 1, "us": 1e3, "ms": 1e6, "s": 1e9}


def times(lab: Lab, program: str, pattern: str, repetitions: int = 0,
          both_cores: bool = False) -> dict[str, list[float]]:
    """Nanoseconds a packet by name, without the settings that Google Benchmark appends."""
    repetitions = repetitions or 4 * lab.options.rounds  # many and short, so that they interleave
    seconds = lab.options.rounds * lab.options.seconds / 4 / repetitions
    output = lab.folder / "times.json"
    lab.host.run(
        "taskset", "-c", f"{lab.server_core},{lab.load_core}" if both_cores else lab.server_core,
        BUILD / f"bench/{program}_bench",
        f"--benchmark_out={output}", f"--benchmark_filter={pattern}",
        f"--benchmark_repetitions={repetitions}",
        "--benchmark_enable_random_interleaving", f"--benchmark_min_time={seconds}",
        timeout=600)
    found: dict[str, list[float]] = {}
    for run in json.loads(output.read_text())["benchmarks"]:
        if run.get("error_occurred"):
            raise Failure(f"{run['name']}: {run['error_message']}")
        if run["run_type"] == "iteration":
            name = run["run_name"].removesuffix("/manual_time").split("/iterations:")[0]
            time = run["real_time"] * NANOSECONDS[run["time_unit"]]
            if "per_datagram" in run:  # its iterations are whole rings
                time = run["per_datagram"] * NANOSECONDS["s"]
            found.setdefault(name, []).append(time)
    return found


def parser(lab: Lab) -> Iterator[Figure]:
    rates = {name.split("/")[-1]: [1e3 / time for time in each]
             for name, each in times(lab, "parser", "^parse/mixed/").items()}
    scalar = Series("scalar", rates.pop("scalar"))
    best = max((Series(*each) for each in rates.items()), key=lambda series: series.median)
    yield Figure("memory", f"Burst parser, mixed traffic ({best.name})", "M/s", best, [scalar],
                 at_least=2)


def door(lab: Lab) -> Iterator[Figure]:
    found = times(lab, "door", "^door/(retry|first_flight)|^plain_")
    yield Figure("memory", "Retry, frame in to frame out", "ns", Series("quicedge", found["door/retry"]),
                 [Series("two plain seals", found["plain_seals"])], at_most=1)
    yield Figure("memory", "Opening and reading a first flight", "ns",
                 Series("quicedge", found["door/first_flight"]),
                 [Series("plain keys and AEAD", found["plain_open"])], at_most=0.6)


def flows(lab: Lab) -> Iterator[Figure]:
    # Each repetition may fill a table anew.
    found = times(lab, "passthrough", "^nat/|^quic_lb/gue", min(lab.options.rounds, 5))
    yield Figure("memory", "GUE by encrypted connection ID", "ns",
                 Series("quicedge", found["quic_lb/gue"]),
                 [Series("NAT by a known flow", found["nat/1000"])], at_most=1)
    yield Figure("memory", "Passthrough at 1,000,000 flows", "ns",
                 Series("quicedge", found["nat/1000000"]),
                 [Series("at 1,000", found["nat/1000"])], at_most=2)


def two_workers(lab: Lab) -> Iterator[Figure]:
    found = times(lab, "scaling", "^workers/", lab.options.rounds, both_cores=True)
    for name, work in (("retry", "Retry"), ("nat", "NAT in both directions"), ("requests", "requests")):
        one, two = ([1e6 / time for time in found[f"workers/{name}/{count}"]] for count in (1, 2))
        yield Figure("memory", f"Two workers: {work}", "k/s", Series("quicedge", two),
                     [Series("one worker", one)], at_least=1.8)
