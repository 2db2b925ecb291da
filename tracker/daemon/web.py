"""The HTTP routes."""

import errno
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from tracker.config.service import Http
from tracker.daemon import ports
from tracker.daemon.metrics import Metrics
from tracker.errors import TrackerError


def application(metrics: Metrics) -> web.Application:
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

    app = web.Application()
    routes = {"/": index, "/metrics": scrape, "/healthz": health, "/readyz": readiness}
    app.add_routes([web.get(path, handler) for path, handler in routes.items()])
    return app


@asynccontextmanager
async def serving(http: Http, metrics: Metrics) -> AsyncIterator[None]:
    try:
        listener = ports.claim(http.address())
    except OSError as error:
        cause = "the port is in use" if error.errno == errno.EADDRINUSE else str(error)
        problem = f"cannot serve HTTP on {http.address()}: {cause}"
        raise TrackerError(f"{problem}; pick another address with [http] listen") from None
    runner = web.AppRunner(application(metrics), access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        yield
    finally:
        await runner.cleanup()
