"""Who gets in. Without keys: only this machine, and no web page but the gateway's own. With keys: their holders."""

from __future__ import annotations

import hashlib
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from hofz.jobs.settings import Settings, is_loopback
from hofz.service.problems import problem

_POLICY = (
    b"default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    b"frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
)
_HEADERS = [(b"content-security-policy", _POLICY), (b"x-content-type-options", b"nosniff")]


def owner_of(key: str) -> str:
    """The ledger knows a key only by its hash. Looking that up also leaks nothing through timing."""
    return hashlib.sha256(key.encode(errors="replace")).hexdigest()[:32]


class Guard:
    """Runs before any body is read, and notes the caller as the request's `owner`."""

    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self.app, self.owners = app, {owner_of(key.get_secret_value()) for key in settings.api_keys}

    def _refusal(self, scope: Scope) -> Response | None:
        headers, path = Headers(scope=scope), scope["path"]
        scope["owner"] = ""
        if self.owners:
            scheme, _, key = headers.get("authorization", "").partition(" ")
            scope["owner"] = owner_of(key.strip())
            guarded = path.startswith(("/v1/", "/metrics")) and not path.startswith("/v1/attempts/")
            if guarded and (scheme.lower() != "bearer" or scope["owner"] not in self.owners):
                return problem(
                    401, "an API key is needed, as Authorization: Bearer <key>.", {"WWW-Authenticate": "Bearer"}
                )
            return None
        host = headers.get("host", "localhost")
        try:
            local = is_loopback(urlsplit(f"//{host}").hostname or "") and is_loopback(
                (scope.get("client") or ["::1"])[0]
            )
        except ValueError:
            local = False
        if not local:
            return problem(403, "without API keys the service answers only at localhost. Set HOFZ_API_KEYS.")
        foreign = headers.get("origin", f"://{host}").partition("://")[2] != host
        embedded = headers.get("sec-fetch-site") in ("cross-site", "same-site") and path.startswith(
            ("/v1/", "/metrics")
        )
        return problem(403, "requests from web pages of another origin are refused.") if foreign or embedded else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_hardened(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_HEADERS]
            await send(message)

        refusal = self._refusal(scope) if scope["type"] == "http" else None
        await (refusal or self.app)(scope, receive, send_hardened)
