"""An HTTP server that plays a device or a webhook's receiver."""

import json
import ssl
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from .certificates import Certificate
from .process import free_port
from .waiting import DEADLINE, wait_for


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    """As sent, without the query."""
    query: str
    headers: Message
    body: bytes

    @property
    def json(self) -> Any:
        return json.loads(self.body)


@dataclass(frozen=True)
class Reply:
    body: Any = b""
    """Text and bytes go as they are, anything else as JSON."""
    status: int = 200
    headers: Mapping[str, str] = field(default_factory=dict)


class HttpMock:
    """Records requests. `routes[path]` is a Reply or a function that gives one; others get 404."""

    def __init__(self, certificate: Certificate | None = None) -> None:
        self.port = free_port()
        self.url = f"{'https' if certificate else 'http'}://127.0.0.1:{self.port}"
        self.routes: dict[str, Reply | Callable[[Request], Reply]] = {}
        self._requests: list[Request] = []
        mock = self

        class Handler(BaseHTTPRequestHandler):
            disable_nagle_algorithm = True

            def do_GET(self) -> None:
                with suppress(ConnectionError):
                    mock._serve(self)

            do_POST = do_PUT = do_PATCH = do_DELETE = do_GET  # noqa: N815

            def log_message(self, *_: object) -> None:
                """Stay quiet."""

        self._server = ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate.cert, certificate.key)
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True)
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()

    def _serve(self, exchange: BaseHTTPRequestHandler) -> None:
        path, _, query = exchange.path.partition("?")
        body = exchange.rfile.read(int(exchange.headers.get("Content-Length", 0)))
        request = Request(exchange.command, path, query, exchange.headers, body)
        self._requests.append(request)
        route = self.routes.get(path, Reply(status=404))
        reply = route(request) if callable(route) else route
        content, headers = reply.body, dict(reply.headers)
        if not isinstance(content, str | bytes):
            content = json.dumps(content)
            headers.setdefault("Content-Type", "application/json")
        data = content.encode() if isinstance(content, str) else content
        exchange.send_response(reply.status)
        for name, value in {"Content-Length": str(len(data)), **headers}.items():
            exchange.send_header(name, value)
        exchange.end_headers()
        exchange.wfile.write(data)

    def requests(self, path: str | None = None) -> list[Request]:
        return [each for each in self._requests[:] if path in (None, each.path)]

    def wait(
        self, path: str | None = None, count: int = 1, timeout: float = DEADLINE
    ) -> list[Request]:
        """Wait until `path` has had at least `count` requests, and return all of them."""
        wait_for(lambda: len(self.requests(path)) >= count, f"{count} × request {path}", timeout)
        return self.requests(path)

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
