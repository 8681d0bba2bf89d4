"""A backend whose every byte the test chooses. Run as a program, it is one that can be killed."""
import asyncio
import base64
import hashlib
import os
import socket
import sys


class Peer:
    """The backend's end of one connection."""

    def __init__(self, connection):
        self.socket, self.file = connection, connection.makefile("rb")

    def read_head(self):
        """Keeps the request line as `line`, and the fields as `fields` and `headers`."""
        self.line = self.file.readline().decode("latin-1").removesuffix("\r\n")
        self.fields = self._read_fields()
        self.headers = dict(self.fields)
        return self

    def _read_fields(self):
        fields = []
        while (line := self.file.readline().decode("latin-1")) != "\r\n":
            name, value = line.removesuffix("\r\n").split(": ", 1)
            fields.append((name.lower(), value))
        return fields

    def chunks(self):
        """Yields the body's chunks, and keeps the `trailers`."""
        while size := int(self.file.readline(), 16):
            yield self.file.read(size)
            assert self.file.read(2) == b"\r\n"
        self.trailers = self._read_fields()

    def read_to_close(self):
        return self.file.read()

    def send(self, data):
        self.socket.sendall(data.encode("latin-1") if isinstance(data, str) else data)
        return self

    def answer(self, body="ok"):
        return self.send(f"HTTP/1.1 200 OK\r\nContent-Length: {len(body)}\r\n\r\n{body}")

    def agree_to_websocket(self):
        key = self.headers["sec-websocket-key"] + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
        accept = base64.b64encode(hashlib.sha1(key.encode()).digest()).decode()
        return self.send("HTTP/1.1 101 \r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
                         f"Sec-WebSocket-Accept: {accept}\r\n\r\n")

    def close(self):
        self.file.close()
        self.socket.close()


class Origin:
    def __init__(self, namespace, address=("127.0.0.1", 0), family=socket.AF_INET):
        self.socket = namespace.socket(family, socket.SOCK_STREAM)
        self.socket.bind(address)
        self.socket.listen(4096)
        self.port = self.socket.getsockname()[1]
        self.endpoint = f"127.0.0.1:{self.port}"
        self.peers = []

    def accept(self, tls=None):
        """Returns the next connection, with its request headers read. `tls` is an SSLContext."""
        connection, _ = self.socket.accept()
        connection.settimeout(self.socket.gettimeout())
        self.peers.append(Peer(tls.wrap_socket(connection, server_side=True) if tls else connection))
        return self.peers[-1].read_head()

    def close(self):
        for peer in self.peers:
            peer.close()
        self.socket.close()


async def serve(port, journal):
    """Notes each request as it arrives, and answers a moment later, so some are always in flight."""
    async def converse(reader, writer):
        try:
            while head := await reader.readuntil(b"\r\n\r\n"):
                os.write(journal, head.partition(b" HTTP/")[0] + b"\n")
                if head.startswith(b"POST"):
                    await reader.readexactly(3)
                await asyncio.sleep(0.005)
                writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok")
        except (asyncio.IncompleteReadError, ConnectionError):
            writer.close()

    await (await asyncio.start_server(converse, "127.0.0.1", port, backlog=1024)).serve_forever()


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1]), os.open(sys.argv[2], os.O_WRONLY | os.O_APPEND | os.O_CREAT)))
