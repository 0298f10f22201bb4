"""A TCP proxy that misbehaves on request."""

import socket
import threading
import time
from contextlib import suppress

from .process import free_port


class Proxy:
    """Forwards `port` to a loopback port. `sent` and `received` are all bytes, as the client saw."""

    def __init__(self, target_port: int) -> None:
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.target_port = target_port
        self.connections = 0
        self.sent = bytearray()
        self.received = bytearray()
        self._refusing = False
        self._delay = 0.0
        self._upstream, self._downstream = threading.Event(), threading.Event()
        self._sockets: list[socket.socket] = []
        self._lock = threading.Lock()
        self.restore()
        self._listener = socket.create_server(("127.0.0.1", self.port))
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self, *, refuse: bool = False) -> None:
        """Drop every connection, with what it holds; with `refuse`, new ones too until `restore`."""
        with self._lock:
            self._refusing = refuse
            for each in self._sockets:
                _hang_up(each)
            self._sockets.clear()

    def stall(self, *, upstream: bool = True, downstream: bool = True) -> None:
        """Keep connections open but pass nothing on: to the server, to the client, or both."""
        if upstream:
            self._upstream.clear()
        if downstream:
            self._downstream.clear()

    def slow(self, delay: float = 0.0) -> None:
        """Hold back each piece for this long."""
        self._delay = delay

    def restore(self) -> None:
        """Undo `cut(refuse=True)`, `stall` and `slow`."""
        self._refusing = False
        self.slow()
        self._upstream.set()
        self._downstream.set()

    def close(self) -> None:
        _hang_up(self._listener)
        self._listener.close()
        self.cut(refuse=True)
        self._upstream.set()
        self._downstream.set()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client: socket.socket) -> None:
        with client, socket.socket() as server:
            with self._lock:
                if self._refusing or server.connect_ex(("127.0.0.1", self.target_port)):
                    return
                self._sockets += [client, server]
                self.connections += 1
            back = (server, client, self._downstream, self.received)
            replies = threading.Thread(target=self._pump, args=back, daemon=True)
            replies.start()
            self._pump(client, server, self._upstream, self.sent)
            replies.join()

    def _pump(
        self, source: socket.socket, sink: socket.socket, flowing: threading.Event, seen: bytearray
    ) -> None:
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65536):
                flowing.wait()
                time.sleep(self._delay)
                sink.sendall(data)
                seen += data
        # A stalled link hides the hang-up too.
        flowing.wait()
        _hang_up(source)
        _hang_up(sink)


def _hang_up(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
