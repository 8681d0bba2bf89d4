"""The control socket: `quicedge reload` and `quicedge server`."""
import os
import signal
import socket
import stat

import pytest

from harness import QUICEDGE
from harness.edge import one_pool, quicedge

NOBODY = 65534


def test_reload_waits_for_the_outcome_and_prints_it(start_edge, client, tmp_path):
    edge = start_edge(control=True)
    edge.configure(route=[{"respond": {"body": "new"}}])
    done = edge.command("reload")
    assert (done.returncode, done.stdout, done.stderr) == (0, f"Reloaded {edge.file}\n", "")
    assert client.get(edge).body == b"new"

    edge.configure(route=[{"pool": "missing"}, {"hosts": ["a b"], "respond": {}}])
    done = edge.command("reload")
    assert done.returncode == 2 and "there is no pool" in done.stderr and "hosts" in done.stderr

    os.symlink("/proc/none/access.log", tmp_path / "unwritable.log")
    edge.configure(route=[{"respond": {}}], access_log={"path": tmp_path / "unwritable.log"})
    done = edge.command("reload")
    assert done.returncode == 1 and "cannot open the access log" in done.stderr
    assert client.get(edge).body == b"new"
    assert edge.metric("reloads_total", result="failed") == 2


def test_a_key_that_needs_an_upgrade_is_pending_until_it_applies(start_edge):
    edge = start_edge(control=True)
    edge.configure(dataplane={**edge.sections["dataplane"], "workers": 2})
    for _ in range(2):
        done = edge.command("reload")
        assert done.returncode == 0 and "dataplane.workers has changed" in done.stdout
    assert edge.status()["pending_keys"] == ["dataplane.workers"] and edge.metric("pending_keys") == 1
    shown = edge.host.run(QUICEDGE, "status", "-c", edge.file).stdout
    assert "pending until an upgrade: dataplane.workers" in shown
    edge.upgrade()
    assert edge.status()["pending_keys"] == [] and len(edge.status()["workers"]) == 2


def test_a_drained_server_gets_nothing_new_until_it_is_put_back(start_edge, start_backend, client):
    first, second = start_backend("first"), start_backend("second")
    edge = start_edge(control=True, **one_pool(first.endpoint, second.endpoint))

    def answers():
        return {client.get(edge).body for _ in range(4)}

    assert "is drained" in edge.command("server", "drain", "web", first.endpoint).stdout
    assert answers() == {b"second"}
    assert edge.reload() and answers() == {b"second"}
    assert edge.metric("backend_drained") == 1 and edge.metric("backend_up") == 2
    assert edge.command("server", "resume", "web", first.endpoint).returncode == 0
    assert answers() == {b"first", b"second"}

    for pool, server, hint in (("api", "x", "there is no pool api"), ("web", "x", second.endpoint)):
        done = edge.command("server", "drain", pool, server)
        assert done.returncode == 1 and hint in done.stderr


def test_only_its_owner_and_root_may_use_the_socket(start_edge, tmp_path):
    edge = start_edge(control=True)
    assert stat.S_IMODE(edge.control.stat().st_mode) == 0o600
    edge.control.chmod(0o666)
    folder = os.open(edge.control.parent, os.O_PATH)
    edge.control.parent.chmod(0o755)
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as stranger:
        os.seteuid(NOBODY)
        try:
            stranger.connect(f"/proc/self/fd/{folder}/{edge.control.name}")
        finally:
            os.seteuid(0)
            os.close(folder)
        assert b"only root and the user" in stranger.recv(4096)


@pytest.mark.parametrize("message", [b"\xff", b"[]", b'{"type":"server"}', b'{"type":"trace"}',
                                     b'{"type":"teleport"}', b"[" * 100_000])
def test_a_malformed_request_costs_only_its_connection(start_edge, message):
    edge = start_edge(control=True)
    silent = [edge.connect_to_control() for _ in range(40)]
    with edge.connect_to_control() as channel:
        channel.send(message)
        answer = channel.recv(4096)
        assert answer == b"" or b'"refused"' in answer
    assert edge.command("reload").returncode == 0
    for each in silent:
        each.close()


def test_the_socket_shows_whether_a_process_is_running(start_edge, make_edge):
    edge = start_edge(control=True)
    second = edge.host.run(QUICEDGE, "run", "-c", edge.file, check=False)
    assert second.returncode == 1 and "run --upgrade" in second.stderr
    edge.process.stop(signal.SIGKILL)
    for command in (["reload"], ["run", "--upgrade"], ["trace"]):
        done = edge.command(*command)
        assert done.returncode == 1 and "is quicedge running" in done.stderr
    assert edge.start().stop() == 0 and not edge.control.exists()


def test_under_systemd_the_socket_is_in_the_runtime_directory(start_edge, tmp_path):
    edge = start_edge(env={"RUNTIME_DIRECTORY": tmp_path})
    done = quicedge("reload", "-c", edge.file, env={**os.environ, "RUNTIME_DIRECTORY": str(tmp_path)})
    assert done.returncode == 0 and (tmp_path / "control").is_socket()


def test_a_reload_can_add_the_socket(start_edge):
    edge = start_edge()
    assert edge.reload(process={"control_socket": edge.control})
    assert edge.command("reload").returncode == 0
