"""Listen to a broker for a while, as `record` and `init` do."""

import asyncio
import sys
import time
from collections.abc import Callable, Sequence

import aiomqtt

from tracker.config.service import Broker
from tracker.config.topics import Outputs
from tracker.daemon.clients import connection
from tracker.daemon.tasks import first_to_end, run_until_signal
from tracker.errors import TrackerError
from tracker.formats.payloads import Message

MAX_QUEUED = 100_000  # messages


def listen(
    broker: Broker,
    filters: Sequence[str],
    duration: float | None,
    take: Callable[[Message, bool], bool],
    start: Callable[[], None] = lambda: None,
) -> None:
    """Give `take` each message and whether it was retained, but never tracker's own output.

    `start` is called once subscribed. A signal, `duration` or a False from `take` ends it.
    """
    own = Outputs(broker.prefix).match

    async def receive(client: aiomqtt.Client) -> None:
        async for each in client.messages:
            message = Message(each.payload, each.topic.value, time.time())
            if not own(each.topic.value) and not take(message, each.retain):
                return

    async def session() -> None:
        async with connection(broker, max_queued_incoming_messages=MAX_QUEUED) as client:
            for topic in filters:
                if any(code.is_failure for code in await client.subscribe(topic, broker.qos)):  # type: ignore[union-attr]
                    raise TrackerError(f"the broker refused the subscription to {topic}")
            start()
            until = "until Ctrl-C" if duration is None else f"for {duration:g} s"
            print(f"listening to {', '.join(filters)} {until}", file=sys.stderr, flush=True)
            end = asyncio.Event().wait() if duration is None else asyncio.sleep(duration)
            await first_to_end(receive(client), end)

    run_until_signal(session())
