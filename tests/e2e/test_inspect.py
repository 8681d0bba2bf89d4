"""`quicedge inspect`, on first flights of real clients."""
import csv
import dataclasses
import gzip
import json
import random
import struct
import subprocess
from pathlib import Path

import pytest

from harness import QUICEDGE, ROOT, wait_until
from harness.captures import ETHERNET, RAW, Datagram, pcap, pcapng, read_datagrams
from harness.edge import quicedge, to_toml

OURS = Path(__file__).with_name("captures")
SHARED = ROOT.parent / "shared" / "captures"
V1, V2 = "0x00000001", "0x6b3343cf"
MACS = bytes(range(12))


def run(capture, *flags):
    """`capture` is a path, or the bytes to send through standard input."""
    if isinstance(capture, Path):
        return quicedge("inspect", capture, *flags, text=False)
    return quicedge("inspect", "-", *flags, input=capture, text=False)


def inspect(capture, *flags):
    done = run(capture, "--json", *flags)
    assert (done.returncode, done.stderr) == (0, b"")
    return [json.loads(line) for line in done.stdout.splitlines()]


def wrap(datagrams):
    return pcap(datagram.ip() for datagram in datagrams)


def recorded(name):
    return read_datagrams(OURS / f"{name}.pcap")


def decisions(rows):
    return [row["decision"] for row in rows]


@pytest.mark.skipif(not SHARED.is_dir(), reason=f"{SHARED} is absent")
def test_public_captures_read_as_tshark_reads_them():
    with open(SHARED / "expected.tsv") as table:
        expected = list(csv.DictReader(table, delimiter="\t"))
    for name in {row["file"] for row in expected} - {"gquic-q043.pcap"}:  # it has no long header
        wanted, found = [row for row in expected if row["file"] == name], inspect(SHARED / name)
        assert len(found) == len(wanted), name
        for want, row in zip(wanted, found):
            assert (row["client"], row["version"]) == (want["client"], want["version"])
            assert row["dcid"].startswith(want["dcid"]), name
            if row["version"] not in (V1, V2):
                assert row["decision"] == "version_negotiation", name
                continue
            information = row["version_information"] or {}
            assert {
                "dcid": row["dcid"], "sni": row["sni"] or "-", "alpn": ",".join(row["alpn"]),
                "vi_codepoint": information.get("codepoint", "-"),
                "vi_chosen": information.get("chosen", "-"),
                "vi_others": ",".join(information.get("available", "-")),
                "ch_datagrams": str(row["datagrams"]),
            }.items() <= want.items(), name
            assert row["decision"] == "accept", name


@pytest.mark.parametrize("name, codepoint, outcomes", [
    ("gtlsclient", "0x11", [(V1, V1)]),
    ("gtlsclient-switch", "0x11", [(V1, V2)]),
    ("gtlsclient-negotiation", "0x11", [("0x1a2a3a4a", None), (V1, V1)]),
    ("gtlsclient-retry", "0x11", [(V1, V1), (V1, V1)]),
    ("gtlsclient-draft", "0xff73db", [(V1, V1)]),
    ("chromium", "0x11", [(V1, V1)]),
    ("firefox", "0x11", [(V1, V2)]),
])
def test_each_attempt_is_one_row_with_or_without_answers_and_repeats(name, codepoint, outcomes):
    rows = inspect(OURS / f"{name}.pcap")
    assert [(row["version"], row["negotiated"]) for row in rows] == outcomes
    assert (rows[-1]["sni"], rows[-1]["alpn"]) == ("example.test", ["h3"])
    assert rows[-1]["version_information"]["codepoint"] == codepoint

    both = recorded(name)
    assert inspect(wrap(d for d in both if d.destination[1] == 443)) == rows
    assert inspect(wrap(both + both)) == rows
    assert inspect(wrap(d for d in both if d.source[1] == 443)) == []


def test_missing_values_are_null():
    first = recorded("gtlsclient-negotiation")[0]
    assert inspect(wrap([first])) == [{
        "client": "%s:%d" % first.source, "version": "0x1a2a3a4a",
        "dcid": first.payload[6:6 + first.payload[5]].hex(), "datagrams": 1, "sni": None,
        "alpn": None, "version_information": None, "decision": "version_negotiation",
        "negotiated": None, "reason": "the version is not acceptable", "ech": None}]


LINKS = [
    (ETHERNET, MACS + b"\x08\x00"),
    (ETHERNET, MACS + bytes.fromhex("88a8 0005 8100 0007 0800")),
    (ETHERNET, MACS + bytes.fromhex("8864 1100 0001 0500 0021")),
    (113, bytes(14) + b"\x08\x00"),
    (276, b"\x08\x00" + bytes(18)),
    (0, b"\x02\0\0\0"),
    (108, b"\0\0\0\x02"),
    (9, b"\xff\x03\x00\x21"),
    (9, b"\x21"),
    (228, b""),
]


@pytest.mark.parametrize("order", "<>")
def test_every_link_and_container_gives_the_same_rows(order):
    datagrams, rows = recorded("chromium"), inspect(OURS / "chromium.pcap")
    for link, header in LINKS:
        assert inspect(pcap([header + d.ip() for d in datagrams], link, order=order)) == rows, link
    mixed = pcapng([link for link, _ in LINKS],
                   [(i, LINKS[i][1] + d.ip()) for i, d in enumerate(datagrams)], order)
    assert inspect(mixed) == rows
    assert inspect(gzip.compress(mixed[:100]) + gzip.compress(mixed[100:])) == rows


def test_ipv6_extension_headers_are_skipped_and_a_fragment_is_a_drop():
    first = Datagram(("2001:db8::1", 5000), ("2001:db8::2", 443), recorded("gtlsclient")[0].payload)
    (row,) = inspect(pcap([first.ip(b"\x3c\0" + bytes(6) + b"\x11\1" + bytes(14), 0)]))
    assert (row["client"], row["decision"]) == ("[2001:db8::1]:5000", "accept")
    (row,) = inspect(pcap([first.ip(b"\x11\0\0\1" + bytes(4), 44)[:1000]]))
    assert (row["decision"], row["reason"]) == ("drop", "An IP fragment")


def test_a_flight_is_reassembled_in_any_order_and_incomplete_without_a_part():
    first, second = recorded("chromium")[:2]
    assert [(row["decision"], row["datagrams"]) for row in inspect(wrap([second, first]))] == [
        ("accept", 2)]
    assert decisions(inspect(wrap([first, first]))) == ["incomplete"]


def test_a_corrupt_initial_is_a_drop_unless_a_valid_one_follows():
    intact = recorded("gtlsclient")[0]
    damaged = dataclasses.replace(
        intact, payload=intact.payload[:-1] + bytes([intact.payload[-1] ^ 1]))
    assert decisions(inspect(wrap([damaged]))) == ["drop"]
    assert decisions(inspect(wrap([damaged, intact]))) == ["accept"]


def test_a_short_snap_length_is_blamed_on_the_capture():
    rows = inspect(pcap([d.ip() for d in recorded("gtlsclient-negotiation")], snap=128))
    assert decisions(rows) == ["version_negotiation", "incomplete"]
    assert "the capture holds only 100 of" in rows[1]["reason"]


def test_other_udp_gives_no_rows():
    rtp = [Datagram(("192.0.2.1", 5004), ("192.0.2.2", 5006), b"\x80\x60\1\2" + bytes([i]) * 1300)
           for i in range(50)]
    assert inspect(wrap(rtp)) == []
    assert b"No QUIC first flight in 50 frames" in run(wrap(rtp)).stdout


def test_the_table_shows_the_same_as_the_json():
    heading, row, _, summary = run(OURS / "firefox.pcap").stdout.decode().splitlines()
    assert row.index("example.test") == heading.index("SERVER NAME")
    assert row.endswith("accept in v2") and summary.startswith("1 accept in")


def test_the_version_sets_of_a_file_decide(tmp_path):
    file = tmp_path / "versions.toml"
    file.write_text(to_toml({"versions": {"acceptable": ["v2"]}}))
    assert decisions(inspect(OURS / "chromium.pcap", "-c", file)) == ["version_negotiation"]
    assert [row["negotiated"] for row in inspect(OURS / "firefox.pcap", "-c", file)] == [V2]


@pytest.mark.skipif(not SHARED.is_dir(), reason=f"{SHARED} is absent")
def test_the_routes_of_a_full_configuration_are_applied(tmp_path, certificate):
    file = tmp_path / "edge.toml"
    file.write_text(to_toml({
        "dataplane": {"driver": "tap", "device": "tap0"}, "listener": [{"address": "192.0.2.10:443"}],
        "certificate": [certificate.table], "route": [{"respond": {}}]}))
    assert decisions(inspect(OURS / "chromium.pcap", "-c", file)) == ["accept"]
    (row,) = inspect(SHARED / "doq-v1.pcap", "-c", file)
    assert (row["decision"], row["negotiated"], row["alpn"]) == ("close", None, ["doq"])


@pytest.mark.parametrize("pack", [
    wrap, lambda datagrams: gzip.compress(wrap(datagrams)),
    lambda datagrams: pcapng([RAW], [(0, d.ip()) for d in datagrams])])
def test_a_truncated_file_gives_its_rows_and_then_a_warning(pack):
    done = run(pack(recorded("gtlsclient"))[:-30], "--json")
    assert (done.returncode, json.loads(done.stdout)["decision"]) == (0, "accept")
    assert b"warning: the capture is cut off" in done.stderr


@pytest.mark.parametrize("capture, cause", [
    (b"", b"empty"), (b"not a capture at all, but text", b"not pcap or pcapng"),
    (Path("/no/such/file"), b"No such file"), (OURS, b"Is a directory"),
    (pcap([bytes(50)], link=127), b"link type 127")])
def test_an_unreadable_capture_is_reported_with_the_cause(capture, cause):
    done = run(capture)
    assert done.returncode == 1 and cause in done.stderr


def test_damage_anywhere_never_crashes_it():
    chance = random.Random(1)
    intact = pcapng([RAW], [(0, d.ip()) for d in recorded("gtlsclient-negotiation")[:3]])
    for _ in range(60):
        damaged = bytearray(intact)
        for _ in range(4):
            damaged[chance.randrange(160)] = chance.randrange(256)
        assert run(bytes(damaged)).returncode in (0, 1)


@pytest.mark.unsanitized("it measures resident memory")
def test_rows_come_while_a_pipe_is_open_and_memory_stays_level(tmp_path):
    packet = recorded("gtlsclient-negotiation")[0].ip()
    output, peaks, batch = tmp_path / "rows", [], 30_000
    with open(output, "w") as rows, subprocess.Popen(
            [QUICEDGE, "inspect", "--json"], stdin=subprocess.PIPE, stdout=rows) as process:
        process.stdin.write(pcap([]))
        for end in (batch, 2 * batch, 3 * batch):
            process.stdin.write(pcap(packet[:12] + struct.pack("!I", 10 << 24 | i) + packet[16:]
                                     for i in range(end - batch, end))[24:])
            process.stdin.flush()
            wait_until(lambda: output.read_bytes().count(b"\n") == end, "a row for each attempt")
            status = Path(f"/proc/{process.pid}/status").read_text()
            peaks.append(int(status.partition("VmHWM:")[2].split()[0]))
    assert peaks[-1] - peaks[0] < 1024, peaks
