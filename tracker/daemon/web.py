"""The HTTP routes."""

import base64
import errno
import hmac
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from tracker.config.service import Http
from tracker.daemon import ports
from tracker.daemon.metrics import Metrics
from tracker.errors import TrackerError

OPEN_ROUTES = ("/healthz", "/readyz")  # Probes cannot always send a token, and these tell nothing.


def application(metrics: Metrics, token: str | None) -> web.Application:
    async def index(_: web.Request) -> web.Response:
        return web.Response(text="tracker serves /metrics, /healthz and /readyz\n")

    async def scrape(_: web.Request) -> web.Response:
        headers = {"Content-Type": CONTENT_TYPE_LATEST}
        return web.Response(body=generate_latest(metrics.registry), headers=headers)

    async def health(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readiness(_: web.Request) -> web.Response:
        if metrics.connected:  # The daemon connects only once its kernels are compiled.
            return web.Response(text="ready\n")
        return web.Response(status=503, text="not subscribed\n")

    app = web.Application(middlewares=[_guard(token)] if token else [])
    routes = {"/": index, "/metrics": scrape, "/healthz": health, "/readyz": readiness}
    app.add_routes([web.get(path, handler) for path, handler in routes.items()])
    return app


def _guard(token: str) -> Middleware:
    """Programs send the token as a bearer. A browser asks for it as a password, with any name."""

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
        given = offered.encode(errors="surrogateescape")
        if scheme.lower() == "basic":
            with suppress(ValueError):
                given = base64.b64decode(given).partition(b":")[2]
        if request.path in OPEN_ROUTES or hmac.compare_digest(given, token.encode()):
            return await handler(request)
        raise web.HTTPUnauthorized(headers={"WWW-Authenticate": 'Basic realm="tracker"'})

    return guard


@asynccontextmanager
async def serving(http: Http, metrics: Metrics) -> AsyncIterator[None]:
    app = application(metrics, http.read_token())
    try:
        listener = ports.claim(http.address())
    except OSError as error:
        cause = "the port is in use" if error.errno == errno.EADDRINUSE else str(error)
        problem = f"cannot serve HTTP on {http.address()}: {cause}"
        raise TrackerError(f"{problem}; pick another address with [http] listen") from None
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        yield
    finally:
        await runner.cleanup()
