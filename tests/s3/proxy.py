"""An HTTP proxy on loopback that counts what crosses it and spoils the requests that it is told to.

    with proxy.Proxy(cluster.port) as wire:
        wire.faults = lambda request: proxy.cut_reply if request.method == "GET" else None

A fault is a function of the Exchange. The connection is closed after one that returns False.
"""

from __future__ import annotations

import contextlib
import email.utils
import io
import random
import socket
import socketserver
import ssl
import threading
import time
from typing import Callable, Optional, Protocol


class Stream(Protocol):
    def read(self, size: int, /) -> bytes: ...
    def readline(self) -> bytes: ...


class Message:
    """A request or a reply, read whole. A chunked body keeps its framing."""

    def __init__(self, stream: Stream) -> None:
        self.start = stream.readline().decode().rstrip()
        self.headers: dict[str, str] = {}
        while line := stream.readline().decode().rstrip():
            name, _, value = line.partition(":")
            self.headers[name.lower()] = value.strip()
        if not self.start:
            raise EOFError
        self.method, self.target = self.start.split(" ")[:2]
        self.body = b""

    def read_body(self, stream: Stream, pause: float = 0) -> None:
        """With a pause, in seconds, after each 16 KiB."""
        parts = []
        left = int(self.headers.get("content-length", 0))
        while left:
            parts.append(stream.read(min(left, 16384) if pause else left))
            if not parts[-1]:
                raise EOFError
            left -= len(parts[-1])
            time.sleep(pause)
        while "transfer-encoding" in self.headers:
            line = stream.readline()
            parts += [line, stream.read(int(line, 16) + 2)]
            if not int(line, 16):
                break
        self.body = b"".join(parts)

    def encode(self) -> bytes:
        lines = [self.start, *(f"{name}: {value}" for name, value in self.headers.items()), "", ""]
        return "\r\n".join(lines).encode() + self.body


class Exchange(socketserver.StreamRequestHandler):
    """One client's connection, and the request that it is at."""

    server: Proxy
    disable_nagle_algorithm = True

    def handle(self) -> None:
        with self.server.lock:
            self.server.connections += 1
        with contextlib.suppress(OSError, EOFError), contextlib.ExitStack() as self.cleanup:
            self.upstream: io.BufferedIOBase | None = None
            while True:
                self.asked = Message(self.rfile)
                self.asked.read_body(self.rfile, self.server.upload_pause)
                with self.server.lock:
                    self.server.requests.append((self.asked.method, self.asked.target))
                    self.server.bytes_up += len(self.asked.encode())
                    fault = self.server.faults(self.asked)
                    self.server.spoiled += fault is not None
                if not (fault or pass_through)(self):
                    return

    def forward(self) -> Message:
        if not self.upstream:
            link = socket.create_connection(("127.0.0.1", self.server.upstream_port))
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.cleanup.enter_context(link)
            self.upstream = self.cleanup.enter_context(link.makefile("rwb"))
        self.upstream.write(self.asked.encode())
        self.upstream.flush()
        reply = Message(self.upstream)
        reply.read_body(self.upstream)
        return reply

    def send(self, data: bytes) -> bool:
        with self.server.lock:
            self.server.bytes_down += len(data)
        self.wfile.write(data)
        return True


Fault = Callable[[Exchange], bool]


def pass_through(exchange: Exchange) -> bool:
    return exchange.send(exchange.forward().encode())


def answer(status: int, code: str = "", body: str = "", **headers: str) -> Fault:
    """Answer in the server's place: with an S3 error if there is a code, `body` inside it."""
    text = f"<Error><Code>{code}</Code>{body}</Error>" if code else body
    lines = [f"HTTP/1.1 {status} Spoiled", f"Content-Length: {len(text.encode())}",
             *(f"{name.replace('_', '-')}: {value}" for name, value in headers.items())]

    def fault(exchange: Exchange) -> bool:
        date = f"Date: {email.utils.formatdate(usegmt=True)}"
        return exchange.send("\r\n".join([*lines, date, "", text]).encode())
    return fault


def hang_up(_: Exchange) -> bool:
    return False


def lose_reply(exchange: Exchange) -> bool:
    exchange.forward()
    return False


def stall(exchange: Exchange) -> bool:
    """Until the client gives up."""
    exchange.rfile.read()
    return False


def cut_reply(exchange: Exchange) -> bool:
    reply = exchange.forward()
    whole = reply.encode()
    exchange.send(whole[:-max(1, len(reply.body) // 2)] if reply.body else whole[:9])
    return False


def stall_in_reply(exchange: Exchange) -> bool:
    return cut_reply(exchange) or stall(exchange)


def with_header(name: str, value: str | None) -> Fault:
    """Change or remove one of the request's headers that are not signed."""
    def fault(exchange: Exchange) -> bool:
        exchange.asked.headers.pop(name, None)
        exchange.asked.headers.update({name: value} if value else {})
        return pass_through(exchange)
    return fault


def later_by(seconds: int) -> Fault:
    """Make the server's clock seem to have moved on."""
    def fault(exchange: Exchange) -> bool:
        reply = exchange.forward()
        reply.headers["date"] = email.utils.formatdate(time.time() + seconds, usegmt=True)
        return exchange.send(reply.encode())
    return fault


def reworded(status: int, ask_for: str | None = "", **headers: str | None) -> Fault:
    """Give the answer to a request for a range another status and other headers; None removes one.
    With `ask_for`, the server is asked for that range instead, or with None for no range."""
    def fault(exchange: Exchange) -> bool:
        if "range" not in exchange.asked.headers:
            return pass_through(exchange)
        if ask_for != "":
            del exchange.asked.headers["range"]
            exchange.asked.headers.update({"range": ask_for} if ask_for else {})
        reply = exchange.forward()
        if reply.target in ("200", "206"):
            reply.start = f"HTTP/1.1 {status} Reworded"
            for name, value in headers.items():
                reply.headers.pop(name.replace("_", "-"), None)
                reply.headers.update({name.replace("_", "-"): value} if value else {})
        exchange.send(reply.encode())
        return "content-length" in reply.headers
    return fault


class Quota:
    """A plan that refuses each put that would take the bucket past a limit. As with Ceph, a put
    counts as one more object even if it replaces one. It knows only what it has let through."""

    def __init__(self, refusal: Fault) -> None:
        self.refusal = refusal
        self.max_bytes = self.max_objects = float("inf")
        self.sizes: dict[str, int] = {}

    def __call__(self, request: Message) -> Fault | None:
        if request.method == "DELETE":
            self.sizes.pop(request.target, None)
        if request.method != "PUT":
            return None
        if (sum(self.sizes.values()) + len(request.body) > self.max_bytes
                or len(self.sizes) + 1 > self.max_objects):
            return self.refusal
        self.sizes[request.target] = len(request.body)
        return None


ignore_range = with_header("range", None)
like_rclone = reworded(200)
BAD_WEATHER = [answer(500, "InternalError"), answer(503, "SlowDown"), hang_up, lose_reply,
               cut_reply, stall, stall_in_reply, ignore_range, like_rclone]
Plan = Callable[[Message], Optional[Fault]]


def at_random(share: float, seed: int) -> Plan:
    rng = random.Random(seed)
    return lambda _: rng.choice(BAD_WEATHER) if rng.random() < share else None


def in_turn(*faults: Fault, when: Callable[[Message], bool] = lambda _: True) -> Plan:
    """Each once, and then none."""
    waiting = list(faults)
    return lambda request: waiting.pop(0) if waiting and when(request) else None


class Proxy(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 256

    def __init__(self, upstream_port: int, tls: ssl.SSLContext | None = None) -> None:
        super().__init__(("127.0.0.1", 0), Exchange)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.upstream_port = upstream_port
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_address[1]}"
        self.lock = threading.Lock()
        self.faults: Plan = lambda _: None
        self.upload_pause = 0.0
        self.reset()
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def reset(self) -> None:
        """Start counting again. Bytes include the headers."""
        with self.lock:
            self.requests: list[tuple[str, str]] = []  # Method and target.
            self.bytes_up = self.bytes_down = self.connections = self.spoiled = 0

    def server_close(self) -> None:
        self.shutdown()
        super().server_close()
