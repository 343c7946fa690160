"""Who may ask: keeps other machines out, and other sites that the user's browser has open."""

import asyncio
import hmac
import ssl
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from agent.web.settings import WebSettings, is_loopback
from pipeline.errors import UserError

SHORTEST_TOKEN = 16
MOST_CONNECTIONS = 100  # so that visitors can't use up the files that the agent may open
HEADERS = {
    # Plotly sets styles inline. Scripts come only from our own files.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'self' 'unsafe-inline'; img-src 'self' data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Server": "tagwarden",
}


def guard(settings: WebSettings) -> Middleware:
    """The token travels in a header, never a cookie, so no browser sends it for another site."""
    token = _token(settings)

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        if token is None:
            _require_loopback_name(request)
        if not _is_public(request):
            _require_own_origin(request)
            if token is not None:
                _require_token(request, token)
        return await handler(request)

    return check


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)
    response.headers["Cache-Control"] = "no-cache" if _is_public(request) else "no-store"


def admit(server: web.Server) -> asyncio.Protocol:
    return server() if len(server.connections) < MOST_CONNECTIONS else _HangUp()


class _HangUp(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.close()


def tls_context(settings: WebSettings) -> ssl.SSLContext | None:
    if settings.certificate is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # With no password given, OpenSSL would stop to ask for one on the terminal.
        context.load_cert_chain(settings.certificate, settings.private_key, password="")
    except OSError as error:
        raise UserError(
            f"web.certificate: cannot use {settings.certificate} with {settings.private_key} "
            f"({error.strerror}). Give a PEM certificate and its own key, without a passphrase."
        ) from error
    return context


def _token(settings: WebSettings) -> bytes | None:
    if settings.token is None:
        if not is_loopback(settings.host):
            raise UserError(f"web.host: {settings.host} is not loopback, so set web.token.")
        return None
    token = settings.token.reveal().strip()
    if len(token) < SHORTEST_TOKEN or not (token.isascii() and token.isprintable()):
        raise UserError(
            f"web.token must be {SHORTEST_TOKEN} or more ASCII characters. "
            "Make one with: openssl rand -hex 24"
        )
    return token.encode()


def _is_public(request: web.Request) -> bool:
    """The page's own files and the bare verdict of /healthz, which hold nothing of the plant."""
    return request.match_info.route.name in ("page", "static", "healthz")


def _require_loopback_name(request: web.Request) -> None:
    """A site can point its own name at 127.0.0.1, but the browser then sends that name."""
    try:
        name = urlsplit(f"//{request.headers.get('Host', 'localhost')}").hostname
    except ValueError:
        name = None
    if not is_loopback(name or ""):
        raise web.HTTPForbidden(
            text="Open this page as localhost or 127.0.0.1, or set web.token to allow other names."
        )


def _require_own_origin(request: web.Request) -> None:
    site, origin = request.headers.get("Sec-Fetch-Site"), request.headers.get("Origin")
    if site is not None:
        own = site in ("same-origin", "none")
    else:
        own = origin is None or origin.partition("://")[2] == request.headers.get("Host")
    if not own:
        raise web.HTTPForbidden(text="Requests from other sites are refused.")
    # No site can send this type without first asking leave, which is never given.
    if request.method == "POST" and request.content_type != "application/json":
        raise web.HTTPUnsupportedMediaType(text="Send the request as application/json.")


def _require_token(request: web.Request, token: bytes) -> None:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    matches = hmac.compare_digest(given.strip().encode(errors="replace"), token)
    if scheme.lower() != "bearer" or not matches:
        raise web.HTTPUnauthorized(
            text="Give the token of [web] as the header: Authorization: Bearer TOKEN",
            headers={"WWW-Authenticate": "Bearer"},
        )
