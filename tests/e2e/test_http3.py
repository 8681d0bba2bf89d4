"""The HTTP/3 layer's limits and flow control, and short responses on a kept backend connection."""
import pytest

from harness import quic, wait_until
from harness.h3 import MESSAGE_ERROR, Frames, Stream

EXCESSIVE_LOAD, REQUEST_INCOMPLETE = 0x107, 0x10D
COOKIE = "a=" + "x" * 70_000
TIGHT = {"max_streams": 2, "stream_window": 65536, "connection_window": 65536}


@pytest.fixture
def connect(start_edge, client, origin):
    """Starts an edge that answers /local itself, and connects. Keywords are the transport's."""
    def start(**transport):
        edge = start_edge(route=[{"path_prefix": "/local", "respond": {"body": "ok"}}, {"pool": "web"}],
                          pool={"web": {"servers": [origin.endpoint]}}, transport=transport)
        h3 = Frames(client, edge)
        h3.edge = edge
        return h3
    return start


def test_a_cookie_of_70_kb_gets_431_and_the_connection_goes_on(connect, origin):
    h3 = connect()
    # Huffman coding brings the first frame below the limit, and not the second.
    for cookie in (COOKIE, COOKIE.replace("x", "~")):
        refused = h3.get("/large", ("cookie", cookie))
        assert (refused.status, refused.complete) == (431, True)
    stream = h3.open("GET", "/next").end()
    assert origin.accept().answer().line == "GET /next HTTP/1.1"
    assert stream.wait().body == b"ok"


def test_a_cookie_of_70_kb_is_served_when_max_field_section_allows(connect, origin):
    stream = connect(max_field_section=80_000).open("GET", "/", ("cookie", COOKIE)).end()
    assert origin.accept().answer().headers["cookie"] == COOKIE
    assert (stream.wait().status, stream.body) == (200, b"ok")


def test_connection_keep_alive_in_a_request_costs_only_its_own_stream(connect, origin):
    h3 = connect()
    earlier = h3.open().end()
    peer = origin.accept()
    assert h3.get("/", ("connection", "keep-alive")).reset_code == MESSAGE_ERROR
    peer.answer()
    assert (earlier.wait().body, h3.get("/local").body) == (b"ok", b"ok")


def test_requests_that_end_badly_give_back_their_stream_and_their_credit(connect):
    h3 = connect(**TIGHT, max_field_section=1024)
    body, large = b"x" * 40_000, ("x-large", "~" * 40_000)
    for _ in range(10):
        assert Stream(h3).end().wait().reset_code == REQUEST_INCOMPLETE
        assert Stream(h3).reset().wait().reset_code == REQUEST_INCOMPLETE
        assert h3.get("/local", large).status == 431
        assert h3.open("POST", "/", ("upgrade", "x")).send(body).wait().reset_code == MESSAGE_ERROR
        overlong = h3.open("POST", "/", ("content-length", "1")).send(body)
        assert overlong.wait().reset_code == MESSAGE_ERROR
        assert h3.open("POST").send(body).send_fields([large]).wait().reset_code == EXCESSIVE_LOAD
        assert h3.open("POST", "/local").send(body).wait().body == b"ok"
    wait_until(lambda: h3.edge.metric("open_requests") == 0)
    assert h3.get("/local").body == b"ok"


def test_responses_of_any_size_follow_one_another_intact_on_a_kept_connection(connect, origin):
    h3, peer = connect(), None
    for size in (0, 1, 4000, 4096, 2, 16_343, 16_384, 3, 20_000, 300_000, 4):
        body = f"{size:07}".ljust(251, "-") * (size // 251) + "." * (size % 251)
        stream = h3.open().end()
        peer = (peer.read_head() if peer else origin.accept()).answer(body)
        assert (stream.wait().body.decode(), stream.complete) == (body, True)


def test_a_backend_connection_is_closed_without_a_reset_after_a_short_response(connect, origin):
    stream = connect().open().end()
    peer = origin.accept().send("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 2\r\n\r\nok")
    assert (stream.wait().body, peer.read_to_close()) == (b"ok", b"")


def test_bytes_that_follow_a_short_response_never_answer_the_next_request(connect, origin):
    h3 = connect()
    stream = h3.open().end()
    peer = origin.accept().answer()
    assert stream.wait().complete
    with pytest.raises(ConnectionResetError):
        peer.answer("stray").read_to_close()
    stream = h3.open().end()
    origin.accept().answer("fresh")
    assert stream.wait().body == b"fresh"


def test_references_to_a_qpack_table_are_refused_at_the_first(connect):
    section = b"\x02\x00" + 1000 * b"\x80"  # each stands for the first dynamic entry
    stream = Stream(connect()).send_raw(b"\x01" + quic.varint(len(section)) + section)
    assert "0x200" in stream.wait().reset_code  # QPACK_DECOMPRESSION_FAILED


def test_cancelling_a_push_that_was_never_promised_is_an_id_error(connect):
    assert "0x108" in Stream(connect()).send_raw(b"\x03\x01\x00", control=True).wait().reset_code
