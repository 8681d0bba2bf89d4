"""A download during which the path's MTU falls."""
import os

BODY = os.urandom(2 << 20)
MTU, PIECE = 1300, 20_000


def narrowing_response(edge, router, link):
    """For an HttpBackend behind `edge`. The MTU of the router's link falls only once the edge sends
    larger packets, which a lost probe may put off."""
    def sent(unit):
        return edge.metric(f"device_{unit}_total", direction="transmit")

    def pieces():
        for end in range(PIECE, len(BODY) - 10 * PIECE, PIECE):
            frames, size = sent("frames"), sent("bytes")
            yield BODY[end - PIECE:end]
            edge.wait_for_metric("device_bytes_total", size + PIECE, direction="transmit")
            if sent("bytes") - size > MTU * (sent("frames") - frames):
                break
        router.ip(f"link set {link} mtu {MTU}")
        yield BODY[end:]

    return 200, {"Content-Length": len(BODY)}, pieces()
