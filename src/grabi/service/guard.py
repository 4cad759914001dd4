"""What every request passes before its route: the token, the limit on its body, and the metrics."""

import hmac
import time
from typing import Any

from fastapi import HTTPException
from fastapi.responses import JSONResponse
from prometheus_client import CollectorRegistry, Counter, Histogram
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MOST_BODY_BYTES = 1 << 20
_ROUTES = ("/recommend", "/similar", "/health", "/metrics", "/openapi.json")
_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 1)


class Guard:
    """ASGI middleware. `/health` needs no token, so that a health check can ask it."""

    def __init__(self, app: ASGIApp, token: str | None, registry: CollectorRegistry) -> None:
        self.app, self.token = app, token and token.encode()
        self.requests = Counter(
            "grabi_requests", "Answered requests.", ["route", "status"], registry=registry
        )
        seconds = Histogram(
            "grabi_request_seconds",
            "Time to answer.",
            ["route"],
            buckets=_SECONDS,
            registry=registry,
        )
        self.seconds = {route: seconds.labels(route) for route in (*_ROUTES, "other")}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        route = scope["path"] if scope["path"] in _ROUTES else "other"  # so labels stay few
        start, status, size = time.perf_counter(), 500, 0

        async def limited() -> Message:
            nonlocal size
            message = await receive()
            size += len(message.get("body", b""))
            if size > MOST_BODY_BYTES:
                raise HTTPException(413, f"A body may have at most {MOST_BODY_BYTES:,} bytes.")
            return message

        async def noted(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            await self._app_for(scope)(scope, limited, noted)
        finally:
            self.requests.labels(route, status).inc()
            self.seconds[route].observe(time.perf_counter() - start)
        return None

    def _app_for(self, scope: Scope) -> Any:
        if not self.token or scope["path"] == "/health":
            return self.app
        scheme, _, given = dict(scope["headers"]).get(b"authorization", b"").partition(b" ")
        if scheme.lower() == b"bearer" and hmac.compare_digest(given, self.token):
            return self.app
        refusal = {"detail": "Send the service's token, as `Authorization: Bearer TOKEN`."}
        return JSONResponse(refusal, 401, {"WWW-Authenticate": "Bearer"})
