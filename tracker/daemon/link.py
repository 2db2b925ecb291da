"""The daemon's connection to the broker: made, subscribed, and made again when it is lost."""

import asyncio
import logging
import random
from collections.abc import Awaitable
from contextlib import suppress
from typing import TypeVar

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from tracker.config.service import Broker
from tracker.config.topics import Outputs
from tracker.daemon.clients import client_for
from tracker.daemon.metrics import Metrics
from tracker.daemon.pump import Pump
from tracker.daemon.queues import MAX_BATCH
from tracker.daemon.wire import Wire
from tracker.errors import TrackerError

log = logging.getLogger("tracker")
T = TypeVar("T")

KEEPALIVE = 30  # seconds
FIRST_DELAY, LONGEST_DELAY = 0.1, 10.0  # seconds between attempts to connect
GOODBYE = 5.0  # seconds that stopping may take
_UNSUPPORTED_VERSION = 132


class Link:
    def __init__(self, broker: Broker, pump: Pump, metrics: Metrics) -> None:
        self.subscribed = asyncio.Event()
        self._broker, self._pump, self._metrics = broker, pump, metrics
        self._status = Outputs(broker.prefix).status
        self._delay = FIRST_DELAY

    async def run(self) -> None:
        """Until cancelled."""
        while True:
            try:
                # The embedded broker speaks only 3.1.1.
                if not (self._broker.url and await self._session(mqtt5=True)):
                    await self._session(mqtt5=False)
            except aiomqtt.MqttError as error:
                text = "no connection to the broker at %s: %s; trying again"
                self._pump.pipeline.complaints.warn("link", text, self._broker.address(), error)
            await asyncio.sleep(self._delay * random.uniform(0.5, 1.0))
            self._delay = min(2 * self._delay, LONGEST_DELAY)

    async def _session(self, mqtt5: bool) -> bool:
        """Serve until the connection ends. Returns False if the broker does not speak MQTT 5."""
        client = self._client(mqtt5)
        wire = Wire(client, mqtt5, self._pump.on_read, self._pump.wake)
        try:
            try:
                await _while_open(wire, client.__aenter__())
            except aiomqtt.MqttError as error:
                # Old brokers say so, or just hang up.
                if (
                    mqtt5
                    and wire.opened
                    and getattr(error, "rc", None) in (None, _UNSUPPORTED_VERSION)
                ):
                    return False
                raise
            await self._serve(client, wire)
            return True
        finally:
            self._metrics.connected = False
            self.subscribed.clear()
            self._pump.disconnect()
            wire.drop()

    def _client(self, mqtt5: bool) -> aiomqtt.Client:
        will = aiomqtt.Will(self._status, "offline", qos=1, retain=True)
        if not mqtt5:
            return client_for(self._broker, will=will, keepalive=KEEPALIVE)
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.ReceiveMaximum = 2 * MAX_BATCH  # Mosquitto's default of 20 would be the batch.
        return client_for(
            self._broker,
            will=will,
            keepalive=KEEPALIVE,
            protocol=aiomqtt.ProtocolVersion.V5,
            properties=properties,
        )

    async def _serve(self, client: aiomqtt.Client, wire: Wire) -> None:
        try:
            self._pump.connect(wire)
            await _while_open(wire, self._subscribe(client))
            version = "5" if wire.mqtt5 else "3.1.1"
            log.info("connected to %s with MQTT %s", self._broker.address(), version)
            self._metrics.connected, self._delay = True, FIRST_DELAY
            self.subscribed.set()
            await _while_open(wire, asyncio.Event().wait())
        except asyncio.CancelledError:
            with suppress(aiomqtt.MqttError, TimeoutError):
                await asyncio.wait_for(_while_open(wire, self._leave(client)), GOODBYE)
            raise

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        filters = self._pump.pipeline.filters
        answers = await client.subscribe([(topic, self._broker.qos) for topic in filters])
        for topic, answer in zip(filters, answers, strict=True):
            if getattr(answer, "is_failure", False):
                raise TrackerError(f"the broker refused the subscription to {topic!r}: {answer}")
        await client.publish(self._status, "online", qos=1, retain=True)

    async def _leave(self, client: aiomqtt.Client) -> None:
        if not self._pump.failure.done():
            await self._pump.drain()
        await client.publish(self._status, "offline", qos=1, retain=True)
        await client.__aexit__(None, None, None)


async def _while_open(wire: Wire, work: Awaitable[T]) -> T:
    """aiomqtt would wait out its timeout for an answer that can no longer come."""
    task, closed = asyncio.ensure_future(work), asyncio.ensure_future(wire.closed.wait())
    try:
        await asyncio.wait([task, closed], return_when=asyncio.FIRST_COMPLETED)
        await asyncio.wait([task], timeout=0.05)  # A refusal is followed at once by the close.
        if task.done():
            return task.result()
        raise aiomqtt.MqttError(wire.farewell or "it closed the connection")
    finally:
        task.cancel()
        closed.cancel()
