"""What makes a page appear sooner: compressed certificates, and priorities."""
import re
import zlib

import brotli
import pytest

from harness import V1, quic
from harness.clients import NAME
from harness.http3 import Http3Client, frame

COMPRESS_CERTIFICATE, FINISHED, COMPRESSED_CERTIFICATE = 27, 20, 25
PRIORITY_UPDATE = 0xF0700
IMAGE = bytes(1 << 20)


@pytest.fixture(scope="module")
def usual_chain(authority):
    return authority.issue_as_a_public_authority(NAME)


def test_a_usual_rsa_chain_fits_the_first_round_trip_only_if_it_is_compressed(start_edge, network,
                                                                              usual_chain):
    log = network.folder / "keys"
    edge = start_edge(certificate=[usual_chain.table], env={"SSLKEYLOGFILE": log})

    def first_reply(*algorithms):
        """What a client gets for 1,200 bytes, before it has proved its address."""
        offer = {COMPRESS_CERTIFICATE: quic.prefixed(1, b"".join(algorithms))} if algorithms else {}
        caller, found, messages, size = quic.Caller(network.client, edge), [], {}, 0
        caller.send(quic.initial(quic.crypto_frame(quic.client_hello(more=offer))))
        while FINISHED not in messages and size < 3 * 1200 - 100:
            size += len(datagram := caller.receive())
            found += [packet for packet in quic.packets(datagram) if packet.kind == "handshake"]
            secret = re.findall(r"SERVER_HANDSHAKE_TRAFFIC_SECRET \w+ (\w+)", log.read_text())[-1]
            keys = quic.Keys(V1, bytes.fromhex(secret))
            messages = quic.handshake_messages(quic.crypto_stream(keys, found))
        assert size <= 3 * 1200
        return messages

    assert FINISHED not in first_reply()
    chains = set()
    for algorithm, decompress in 2 * [(b"\0\1", zlib.decompress), (b"\0\2", brotli.decompress)]:
        messages = first_reply(b"\0\x63", algorithm)
        assert FINISHED in messages and messages[COMPRESSED_CERTIFICATE][:2] == algorithm
        chains.add(decompress(messages[COMPRESSED_CERTIFICATE][8:]))
    assert len(chains) == 1 and edge.metric("compressed_certificates_total") == 4
    assert edge.reload(tls={"compress_certificates": False})
    assert FINISHED not in first_reply(b"\0\2")


def test_chromium_reads_a_compressed_chain_over_quic_and_tcp(start_edge, start_backend, client,
                                                             authority, usual_chain):
    backend = start_backend()
    edge = start_edge(**backend.sections, certificate=[usual_chain.table], tcp=True)
    client.certificate = usual_chain
    assert "hello" in client.chromium(edge)
    assert (before := edge.metric("compressed_certificates_total")) >= 1
    client.browse("chromium", edge, f"https://{NAME}/tcp", authority.file)
    assert backend.wait_for_request("/tcp").headers["Via"] == "2 quicedge"
    assert edge.metric("compressed_certificates_total") > before


@pytest.mark.parametrize("by", ["nobody", "request", "update", "backend"])
def test_a_stylesheet_overtakes_a_large_image_if_either_side_asks(start_edge, start_backend, network,
                                                                  by):
    def answer(request):
        if request.path == "/image":
            return IMAGE
        return 200, {"Priority": "u=0"} if by == "backend" else {}, "p {}"

    edge = start_edge(**start_backend(answer).sections)
    # The connection's window is the bottleneck. The image has bytes waiting when that opens.
    made = Http3Client(network.client, edge, max_data=20_000, max_stream_data=len(IMAGE) * 2)
    client = made.connection
    client.stall()
    image = client.request("/image")
    client.wait(lambda: client.quic._local_max_data.used == 20_000)
    edge.wait_for_metric("backend_body_bytes_total", 100_000, message="response")
    with client.acting():
        style = client.request("/style", headers={"priority": "u=0"} if by == "request" else {})
        if by == "update":
            client.send_control(frame(PRIORITY_UPDATE, quic.varint(style.id) + b"u=1"))
    edge.wait_for_metric("http_requests_total", 2)
    ahead = []
    made.on_event = lambda _, stream, __: stream is style and ahead.append(len(image.body))
    client.resume()
    client.wait(lambda: image.ended and style.ended)
    made.close()
    assert style.body == b"p {}" and (ahead[0] < 20_000) == (by != "nobody")
