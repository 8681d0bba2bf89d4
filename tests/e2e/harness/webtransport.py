"""A page that uses all of WebTransport, against WebTransportEcho."""
import json

from . import wait_until
from .backends import HttpBackend
from .http3 import WebTransportEcho, application_error, close_capsule

PAGE = """<!doctype html><link rel="icon" href="data:,"><script>
const bytes = text => new TextEncoder().encode(text);
const read = stream => new Response(stream).text();
async function write(stream, text) {
  const writer = stream.getWriter();
  await writer.write(bytes(text));
  await writer.close();
}
async function open() {
  const session = new WebTransport(`https://${location.host}/echo`);
  await session.ready;
  return session;
}
async function exercise(seen) {
  const session = await open();
  const oneWay = session.incomingUnidirectionalStreams.getReader();
  seen.greeting = await read((await oneWay.read()).value);
  const theirs = (await session.incomingBidirectionalStreams.getReader().read()).value;
  seen.question = await read(theirs.readable);
  await write(theirs.writable, "answer");

  const ours = await session.createBidirectionalStream(), long = "0123456789".repeat(30000);
  seen.echoed = (await Promise.all([read(ours.readable), write(ours.writable, long)]))[0] == long;
  await write(await session.createUnidirectionalStream(), "one way");
  seen.one_way = await read((await oneWay.read()).value);

  const datagrams = (session.datagrams.writable ?? session.datagrams.createWritable()).getWriter();
  function sendUntil(text, done) {  // a datagram may be lost
    const again = setInterval(() => datagrams.write(bytes(text)).catch(() => {}), 50);
    return done.finally(() => clearInterval(again));
  }
  const reply = await sendUntil("d".repeat(1000), session.datagrams.readable.getReader().read());
  seen.datagram = reply.value.length;

  const doomed = await session.createBidirectionalStream(), writer = doomed.writable.getWriter();
  await writer.write(bytes("doomed"));
  const reader = doomed.readable.getReader();
  await reader.read();
  await writer.abort(new WebTransportError({streamErrorCode: 9}));
  seen.reset = await reader.read().catch(error => error.streamErrorCode ?? "no code");
  // Not by a stream: Chromium may report "Connection lost" if one is closing when the session ends.
  seen.closed = await sendUntil("close", session.closed);

  (await open()).close({closeCode: 5, reason: "bye"});
}
const seen = {};
exercise(seen).catch(error => seen.error = String(error))
  .then(() => fetch("/report", {method: "POST", body: JSON.stringify(seen)}));
</script>"""


class EchoSite:
    """The page, and the server of its sessions."""

    def __init__(self, namespace, certificate, authority):
        self.web = HttpBackend(namespace, PAGE)
        self.echo = WebTransportEcho(namespace, certificate, authority)
        self.sections = {"route": [{"pool": "web"}, {"path_prefix": "/echo", "pool": "echo"}],
                         "pool": {"web": {"servers": [self.web.endpoint]}, "echo": self.echo.pool}}

    def close(self):
        self.web.stop()
        self.echo.close()

    def check(self):
        """Waits for the page's report, and compares what both sides have seen."""
        seen = json.loads(self.web.wait_for_request("/report").body)
        assert seen.pop("reset", None) in (10, "no code"), seen  # Firefox shows a page none
        assert seen == {"greeting": "hello", "question": "question", "echoed": True, "datagram": 1000,
                        "one_way": "one way", "closed": {"closeCode": 7, "reason": "enough"}}, seen
        first, second = self.echo.accept(), self.echo.accept()
        assert first.streams[1].body == b"answer"
        (doomed,) = (stream for stream in first.streams.values() if stream.body == b"doomed")
        assert doomed.reset == application_error(9), doomed
        wait_until(lambda: second.streams[0].body.endswith(close_capsule(5, "bye")), "the close code")
