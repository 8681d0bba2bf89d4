"""The benchmarks' load generator, against the real binary."""
import os

from harness import BUILD, LOAD, PATIENCE, ROOT
from harness.benchmark import check_pair_tables


def test_a_response_counts_only_with_status_200_and_the_whole_body(start_edge, load, tmp_path):
    answers = {"/right": (200, "body"), "/status": (404, "body"), "/changed": (200, "bodY"),
               "/short": (200, "bod"), "/long": (200, "body!")}
    edge = start_edge(route=[{"path_prefix": path, "respond": {"status": status, "body": body}}
                             for path, (status, body) in answers.items()])
    (tmp_path / "body").write_text("body")
    for path in answers:
        result = load(edge, "--seconds", 20, "get", "--expect", tmp_path / "body", "--path", path,
                      "--connections", 2, "--requests", 3)
        assert (result["right"], result["wrong"]) == ((6, 0) if path == "/right" else (0, 6)), path


def test_forged_initials_are_valid_and_a_handshake_is_not_taken_for_a_retry(start_edge, load):
    edge = start_edge(admission={"retry": "never"})
    result = load(edge, "--seconds", 0.3, "--rate", 100, "flood", "initial", "--distinct", 100)
    assert result["sent"] > 0 and result["right"] + result["late"] == 0
    edge.wait_for_metric("half_open_connections", result["sent"])


def test_the_generator_sends_nothing_without_a_target(network):
    done = network.client.run(LOAD, "--interface", "eth0", "flood", "initial", check=False)
    assert done.returncode == 2 and "--target is required" in done.stderr


def test_the_benchmark_on_two_machines_prints_the_same_whole_table_on_both(network):
    server, generator = network.add_host("192.0.2.2"), network.add_host("192.0.2.3")
    cores = sorted(os.sched_getaffinity(0))[:2]
    processes = [
        host.start(ROOT / "scripts/bench-pair", "--build", BUILD, role, "192.0.2.2", "--interface",
                   "eth0",
                   "--seconds", 0.1, "--parallel", 2, "--cores", *cores)
        for host, role in ((server, "server"), (generator, "generator"))]
    assert [process.wait(8 * PATIENCE) for process in processes] == [0, 0], processes[1].log
    check_pair_tables(*(process.log for process in processes), len(cores))
