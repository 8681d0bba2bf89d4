"""Fetches a body with aioquic and posts it back. It runs in Debian 13; its argument is JSON."""
import json
import select
import socket
import sys
import time

from aioquic.h3.connection import H3_ALPN, H3Connection
from aioquic.h3.events import DataReceived
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.events import ConnectionTerminated, HandshakeCompleted


class Connection:
    def __init__(self, task, tickets):
        self.task, self.server = task, (task["address"], task["port"])
        configuration = QuicConfiguration(
            alpn_protocols=H3_ALPN, server_name=task["name"], cafile=task["authority"], idle_timeout=10,
            original_version=task["versions"][0], supported_versions=task["versions"],
            session_ticket=tickets[-1] if tickets else None)
        self.quic = QuicConnection(session_ticket_handler=tickets.append, configuration=configuration)
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.quic.connect(self.server, time.monotonic())
        self.is_open, self.h3, self.waiting = False, None, []
        while not (self.is_open or task["early"] and tickets):
            self.turn()
        # Only now, since Version Negotiation and Retry start the connection anew.
        self.h3 = H3Connection(self.quic)

    def flush(self):
        for datagram, _ in self.quic.datagrams_to_send(time.monotonic()):
            self.socket.sendto(datagram, self.server)

    def turn(self):
        """Waits for a datagram or the timer, and returns the HTTP events."""
        self.flush()
        if select.select([self.socket], [], [], max(0, self.quic.get_timer() - time.monotonic()))[0]:
            self.quic.receive_datagram(*self.socket.recvfrom(65536), time.monotonic())
        else:
            self.quic.handle_timer(time.monotonic())
        for event in iter(self.quic.next_event, None):
            if isinstance(event, ConnectionTerminated):
                sys.exit(event)
            self.is_open |= isinstance(event, HandshakeCompleted)
            self.waiting.append(event)
        if not self.h3:
            return []
        events, self.waiting = self.waiting, []
        return [each for event in events for each in self.h3.handle_event(event)]

    def midway(self):
        if self.task["update_keys"]:
            self.quic.request_key_update()
        if self.task["move"]:
            self.quic.change_connection_id()
            self.socket = socket.socket(type=socket.SOCK_DGRAM)

    def ask(self, method, path, content=b""):
        stream = self.quic.get_next_available_stream_id()
        head = {":method": method, ":scheme": "https", ":authority": self.task["name"], ":path": path}
        head["content-length"] = str(len(content))
        self.h3.send_headers(stream, [(k.encode(), v.encode()) for k, v in head.items()], not content)
        if content:
            self.h3.send_data(stream, content, True)
        body = bytearray()
        while True:
            for event in self.turn():
                if isinstance(event, DataReceived):
                    if len(body) < 500_000 <= len(body) + len(event.data):
                        self.midway()
                    body += event.data
                if event.stream_ended:
                    return bytes(body)


def main(task):
    tickets = []
    for _ in range(task["connections"]):
        connection = Connection(task, tickets)
        connection.ask("POST", "/back", connection.ask("GET", task["path"]))
        connection.quic.close()
        connection.flush()


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
