"""Moves messages from the wire through the pipeline and back.

A batch is whatever has arrived, up to a cap: nothing waits for company. The socket is always read,
since the broker's confirmations come the same way. Under load it is acknowledgements that are held
back, and the broker then sends no more.
"""

import asyncio
import math
import time

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from tracker.daemon import packets
from tracker.daemon.metrics import Metrics
from tracker.daemon.packets import Parsed
from tracker.daemon.pipeline import Pipeline
from tracker.daemon.queues import Inbox, Outbox
from tracker.daemon.wire import Wire

SETTLING = 1.0  # seconds after connecting in which the broker hands over what it has kept
MAX_WINDOW = 1024  # unconfirmed publications, unless the broker allows fewer


class Pump:
    def __init__(self, pipeline: Pipeline, metrics: Metrics, qos: int) -> None:
        self.pipeline, self.inbox, self.outbox = pipeline, Inbox(), Outbox(qos)
        self._metrics, self._loop = metrics, asyncio.get_running_loop()
        self.failure: asyncio.Future[None] = self._loop.create_future()
        self._wire: Wire | None = None
        self._window, self._due, self._stopping = 0, False, False
        self._sweeping, self._settled = False, math.inf
        self._idle = asyncio.Event()

    def connect(self, wire: Wire) -> None:
        self._wire, self._settled = wire, time.monotonic() + SETTLING
        # One place is kept for the status message, which goes through the client.
        offered = getattr(wire.offer, "ReceiveMaximum", MAX_WINDOW)
        self._window = max(1, min(MAX_WINDOW, offered - 1))
        self.wake()

    def disconnect(self) -> None:
        self._wire = None
        self.inbox.disconnect()
        self.outbox.disconnect()
        self._idle.set()

    def on_read(self, parsed: Parsed) -> None:
        for packet_id, code in parsed.refused.items():
            self._report_refusal(packet_id, code)
        self.outbox.confirm(parsed.confirmed)
        if not self._stopping and (shed := self.inbox.add(parsed.messages, parsed.tickets)):
            self.pipeline.shed(shed)
        self.wake()

    def wake(self) -> None:
        if not self._due:
            self._due = True
            self._loop.call_soon(self._turn)

    async def keep_watch(self) -> None:
        """Have the tracks look for silent streams, several times within their shortest span."""
        while True:
            await asyncio.sleep(min(1.0, self.pipeline.shortest_silence / 10))
            self._sweeping = self.pipeline.shortest_silence < math.inf
            if self._sweeping:
                self.wake()

    async def drain(self) -> None:
        """Take in no more, and wait until the rest has gone out or the connection is lost."""
        self._stopping = True
        if self._wire:
            self._idle.clear()
            self.wake()
            await self._idle.wait()

    def _turn(self) -> None:
        self._due = False
        try:
            if (wire := self._wire) and not self.failure.done():
                self._work(wire)
        except Exception as error:
            self.failure.set_exception(error)

    def _work(self, wire: Wire) -> None:
        if wire.congested:
            return
        acknowledgements = b""
        if self.inbox and not self.outbox.full:
            messages, tickets = self.inbox.take()
            self.outbox.waiting += self.pipeline.process(messages)
            acknowledgements = packets.acknowledgements(tickets)
        # Silence is judged only with little waiting, or a backlog would look like dead sensors.
        sweep = self._sweeping and not (self.inbox or self.outbox.full or self._stopping)
        if sweep := sweep and time.monotonic() >= self._settled:
            outgoing, self._sweeping = self.pipeline.sweep(time.time())
            self.outbox.waiting += outgoing
        publications, arrivals = self.outbox.launch(self._window, wire.mqtt5)
        if publications or acknowledgements:
            wire.send(publications + acknowledgements)
            now = time.time()
            self._metrics.latency.observe([now - arrival for arrival in arrivals])
        if (
            (sweep and self._sweeping)
            or (self.inbox and not self.outbox.full)
            or (self.outbox.waiting and not self.outbox.flying)
        ):
            self.wake()
        elif not self.inbox and not self.outbox and not wire.congested:
            self._idle.set()

    def _report_refusal(self, packet_id: int, code: int) -> None:
        if item := self.outbox.flying.get(packet_id):
            try:
                reason = str(ReasonCode(PacketTypes.PUBACK, identifier=code))
            except (KeyError, ValueError):
                reason = f"code {code}"
            text = "the broker refused to publish on %r: %s"
            self.pipeline.complaints.warn(("refused", code), text, item[0].decode(), reason)
