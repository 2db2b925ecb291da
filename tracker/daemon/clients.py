"""MQTT clients for the broker that a config names."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, Self

import aiomqtt

from tracker.config.service import Broker
from tracker.errors import TrackerError


class _Client(aiomqtt.Client):
    """Before Python 3.12, `asyncio.wait_for` loses a cancellation that comes with the answer."""

    async def __aenter__(self) -> Self:
        await super().__aenter__()
        _heed_cancellation()
        return self

    async def publish(self, *args: Any, **options: Any) -> None:
        await super().publish(*args, **options)
        _heed_cancellation()

    async def subscribe(self, *args: Any, **options: Any) -> Any:
        answers = await super().subscribe(*args, **options)
        _heed_cancellation()
        return answers


def _heed_cancellation() -> None:
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


def client_for(broker: Broker, **options: Any) -> aiomqtt.Client:
    host, port = broker.address().reachable()
    no_delay = (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return _Client(host, port, socket_options=[no_delay], **options)


@asynccontextmanager
async def connection(broker: Broker, **options: Any) -> AsyncIterator[aiomqtt.Client]:
    """For a command that ends, with a clear message, if the broker is not there."""
    connected = False
    try:
        async with client_for(broker, **options) as client:
            connected = True
            yield client
    except aiomqtt.MqttError as error:
        where = f"the broker at {broker.address()}"
        if connected:
            raise TrackerError(f"lost {where}: {error}") from None
        hint = "" if broker.url else "; start it with `tracker run`, or set [broker] url"
        raise TrackerError(f"cannot connect to {where}: {error}{hint}") from None
