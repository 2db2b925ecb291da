"""What has arrived and waits for the filters, and what they made that waits for the broker."""

from collections import deque
from itertools import cycle

from tracker.daemon import packets
from tracker.daemon.packets import Ticket
from tracker.daemon.wire import FIRST_OWN_ID
from tracker.formats.payloads import Message

MAX_BATCH = 1024  # messages
MAX_INBOX = 50_000
MAX_OUTBOX = 4096

Outgoing = tuple[bytes, bytes, bool, float]  # topic, payload, retain, its cause's arrival or NaN


class Inbox:
    def __init__(self) -> None:
        self.messages: list[Message] = []
        self.tickets: list[Ticket] = []

    def __len__(self) -> int:
        return len(self.messages)

    def add(self, messages: list[Message], tickets: list[Ticket]) -> list[Message]:
        """Returns the messages that it had to shed. The broker limits those that have an id."""
        shed = []
        if len(self) >= MAX_INBOX:
            shed = [m for m, ticket in zip(messages, tickets, strict=True) if not ticket[1]]
            messages = [m for m, ticket in zip(messages, tickets, strict=True) if ticket[1]]
            tickets = [ticket for ticket in tickets if ticket[1]]
        self.messages += messages
        self.tickets += tickets
        return shed

    def take(self) -> tuple[list[Message], list[Ticket]]:
        batch = self.messages[:MAX_BATCH], self.tickets[:MAX_BATCH]
        del self.messages[:MAX_BATCH], self.tickets[:MAX_BATCH]
        return batch

    def disconnect(self) -> None:
        """A packet id means nothing on a later connection."""
        self.tickets = [(head, 0) for head, _ in self.tickets]


class Outbox:
    """Messages stay here until the broker has confirmed them, so they outlive a connection."""

    def __init__(self, qos: int) -> None:
        self.waiting: deque[Outgoing] = deque()
        self.flying: dict[int, Outgoing] = {}  # by packet id, oldest first
        self._qos = qos
        self._ids = cycle(range(FIRST_OWN_ID, 1 << 16))

    def __len__(self) -> int:
        return len(self.waiting) + len(self.flying)

    @property
    def full(self) -> bool:
        return len(self.waiting) >= MAX_OUTBOX

    def launch(self, window: int, mqtt5: bool) -> tuple[bytes, list[float]]:
        """As many packets as `window` unconfirmed ones allow, and when their causes arrived."""
        waiting, flying, data, arrivals = self.waiting, self.flying, [], []
        for _ in range(min(len(waiting), window - len(flying) if self._qos else MAX_OUTBOX)):
            topic, payload, retain, arrival = item = waiting.popleft()
            packet_id = 0
            if self._qos:
                while (packet_id := next(self._ids)) in flying:
                    pass
                flying[packet_id] = item
            data.append(packets.publish(topic, payload, packet_id, retain, mqtt5))
            arrivals.append(arrival)
        return b"".join(data), arrivals

    def confirm(self, packet_ids: list[int]) -> None:
        for packet_id in packet_ids:
            self.flying.pop(packet_id, None)

    def disconnect(self) -> None:
        self.waiting.extendleft(reversed(self.flying.values()))
        self.flying.clear()
