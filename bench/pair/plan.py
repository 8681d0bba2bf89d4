"""What the two machines agree on, and the TCP connection over which they do."""
import json
import socket
from dataclasses import dataclass
from typing import Any

NAME, BODY = "example.test", "ok"
PATIENCE = 300  # seconds, beyond the length of a round


@dataclass
class Family:
    """Its addresses are in the ranges that RFC 2544 and RFC 5180 set aside for benchmarks."""

    name: str
    edge: str
    backend: str


FAMILIES = [Family("IPv4", "198.18.0.10:443", "198.18.255.254:443"),
            Family("IPv6", "[2001:2::10]:443", "[2001:2:0:8000::fffe]:443")]


class Failure(Exception):
    """A run that cannot go on."""


class Channel:
    """One JSON object a line."""

    def __init__(self, connection: socket.socket):
        connection.settimeout(2 * PATIENCE)
        self.file = connection.makefile("rw", encoding="ascii")
        connection.close()

    def send(self, **message: object) -> None:
        print(json.dumps(message), file=self.file, flush=True)

    def receive(self) -> dict[str, Any]:
        try:
            message = dict(json.loads(self.file.readline(1 << 20)))
        except (ValueError, TypeError):
            raise Failure("the other machine has stopped") from None
        if "failure" in message:
            raise Failure(f"on the other machine, {message['failure']}")
        return message

    def ask(self, **message: object) -> dict[str, Any]:
        self.send(**message)
        return self.receive()


def printable(text: object) -> str:
    return "".join(each if each.isprintable() or each == "\n" else "?" for each in str(text))
