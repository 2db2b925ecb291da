"""An ordinary aiomqtt client, as a user would write it."""

import asyncio
import contextlib
import json
import socket

import aiomqtt


@contextlib.asynccontextmanager
async def client_of(server, topic="tracker/+/+/estimate", **options):
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client(
        "127.0.0.1", server.port, socket_options=no_delay, **options
    ) as client:
        if topic:
            await client.subscribe(topic, qos=1)
        yield client


async def receive(client, count, timeout=60):
    return [await asyncio.wait_for(anext(client.messages), timeout) for _ in range(count)]


async def receive_json(client, count):
    return [json.loads(message.payload) for message in await receive(client, count)]


async def send(client, topic, *payloads, **options):
    for payload in payloads:
        body = json.dumps(payload) if isinstance(payload, dict | list) else payload
        await client.publish(topic, body, qos=1, **options)
