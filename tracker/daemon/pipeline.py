"""From a batch of messages to the estimates and events that go out, through every track."""

import math

from tracker.config.load import Config
from tracker.config.topics import Outputs, Pattern, disjoint
from tracker.daemon.complaints import Complaints
from tracker.daemon.lane import Lane
from tracker.daemon.metrics import Metrics
from tracker.daemon.queues import Outgoing
from tracker.formats.payloads import Message


class Pipeline:
    def __init__(self, config: Config, metrics: Metrics) -> None:
        self.complaints = Complaints()
        self.lanes = [
            Lane(config, each, metrics, self.complaints) for each in config.tracks.values()
        ]
        self.filters = disjoint(Pattern(lane.track.topic).filter for lane in self.lanes)
        self.shortest_silence = min(lane.watch.shortest for lane in self.lanes)
        self._metrics, self._outputs = metrics, Outputs(config.broker.prefix)
        self._unswept: list[Lane] = []

    def warm_up(self) -> None:
        for lane in self.lanes:
            lane.engine.warm_up()

    def process(self, messages: list[Message]) -> list[Outgoing]:
        own = self._outputs.match
        messages = [message for message in messages if not own(message.topic or "")]
        self._metrics.batch_size.observe([len(messages)] if messages else [])
        return [item for lane in self.lanes for item in lane.process(messages)]

    def sweep(self, now: float) -> tuple[list[Outgoing], bool]:
        """Look at some streams for silence. Also says whether this round has more to look at."""
        lanes = self._unswept or [lane for lane in self.lanes if lane.watch.shortest < math.inf]
        outgoing = [item for lane in lanes for item in lane.sweep(now)]
        self._unswept = [lane for lane in lanes if not lane.watch.finished]
        return outgoing, bool(self._unswept)

    def shed(self, messages: list[Message]) -> None:
        for lane in self.lanes:
            for message in messages:
                if lane.intake.pattern.match(message.topic or ""):
                    lane.reject(message, "overload", "it came faster than it could be used")
