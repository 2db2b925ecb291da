"""The daemon: its parts, and the order in which they start and stop."""

import asyncio
import logging
from contextlib import AsyncExitStack

from tracker.config.load import Config
from tracker.daemon import web
from tracker.daemon.embedded import EmbeddedBroker
from tracker.daemon.link import Link
from tracker.daemon.metrics import Metrics
from tracker.daemon.pipeline import Pipeline
from tracker.daemon.pump import Pump
from tracker.daemon.tasks import first_to_end, in_background

log = logging.getLogger("tracker")


class Service:
    def __init__(self, config: Config) -> None:
        self.config, self.metrics = config, Metrics()
        self.pipeline = Pipeline(config, self.metrics)
        self.pump = Pump(self.pipeline, self.metrics, config.broker.qos)
        self.link = Link(config.broker, self.pump, self.metrics)

    async def run(self) -> None:
        """Serve until cancelled."""
        config = self.config
        async with AsyncExitStack() as stack:
            await stack.enter_async_context(web.serving(config.http, self.metrics))
            if not config.broker.url:
                embedded = EmbeddedBroker(config.broker, config.state_folder / "broker")
                stack.push_async_callback(embedded.stop)
                await embedded.start()
                log.info("the embedded broker listens on %s", config.broker.address())
            log.info("loading the filters; the first run compiles them, which takes a while")
            await in_background(self.pipeline.warm_up)
            await first_to_end(
                self.link.run(),
                asyncio.shield(self.pump.failure),
                self._announce(),
                self.pump.keep_watch(),
            )

    async def _announce(self) -> None:
        await self.link.subscribed.wait()
        for track in self.config.tracks.values():
            estimates = f"{self.config.broker.prefix}/{track.name}/+/estimate"
            log.info("%s: %s -> %s", track.name, track.topic, estimates)
        log.info("ready; metrics are at http://%s/metrics", self.config.http.address().reachable())
        await asyncio.Event().wait()
