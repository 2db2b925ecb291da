"""From a batch of messages to the estimates and events that go out."""

import math
from itertools import repeat

import numpy as np

from tracker.config.load import Config
from tracker.config.topics import Outputs, Pattern, disjoint
from tracker.config.track import Track
from tracker.core.arrays import Ints
from tracker.core.status import STATUS_NAMES
from tracker.daemon.complaints import Complaints
from tracker.daemon.metrics import Metrics
from tracker.daemon.queues import Outgoing
from tracker.engine.batch import Estimates
from tracker.formats.intake import Intake
from tracker.formats.output import ENCODERS, Output
from tracker.formats.payloads import Message, brief


class Lane:
    """One track, live."""

    def __init__(self, config: Config, track: Track) -> None:
        self.track, self.engine = track, config.engine(track)
        self.intake, self.output = Intake(track), Output(track.name, self.engine)
        self._topics = Outputs(config.broker.prefix)

    def publications(
        self, estimates: Estimates, shown: Ints, arrivals: np.ndarray
    ) -> list[Outgoing]:
        """The estimates at `shown`, then the events of all."""
        track, encode = self.track, ENCODERS[self.track.output_format]
        events = self.output.events(estimates)
        if len(shown) < len(estimates):
            estimates, arrivals = estimates.take(shown), arrivals[shown]
        topics = map(str.encode, self._topics.of(track.name, estimates.ids, "estimate"))
        payloads = map(encode, self.output.records(estimates))
        result = list(zip(topics, payloads, repeat(track.retain), arrivals.tolist()))
        if events:
            topics = map(
                str.encode, self._topics.of(track.name, [e["id"] for e in events], "event")
            )
            result += zip(topics, map(encode, events), repeat(False), repeat(math.nan))
        return result


class Pipeline:
    def __init__(self, config: Config, metrics: Metrics) -> None:
        self.lanes = [Lane(config, track) for track in config.tracks.values()]
        self.filters = disjoint(Pattern(lane.track.topic).filter for lane in self.lanes)
        self.complaints = Complaints()
        self._metrics, self._outputs = metrics, Outputs(config.broker.prefix)
        for lane in self.lanes:
            metrics.watch(lane.track.name, lane.engine)

    def warm_up(self) -> None:
        for lane in self.lanes:
            lane.engine.warm_up()

    def process(self, messages: list[Message]) -> list[Outgoing]:
        own = self._outputs.match
        messages = [message for message in messages if not own(message.topic or "")]
        self._metrics.batch_size.observe([len(messages)] if messages else [])
        return [item for lane in self.lanes for item in self._through(lane, messages)]

    def shed(self, messages: list[Message]) -> None:
        for lane in self.lanes:
            for message in messages:
                if lane.intake.pattern.match(message.topic or ""):
                    self._reject(lane, message, "overload", "it came faster than it could be used")

    def _through(self, lane: Lane, messages: list[Message]) -> list[Outgoing]:
        readings, origins, _, rejections = lane.intake.take(messages)
        for origin, reason, detail in rejections:
            self._reject(lane, messages[origin], reason, detail)
        if not readings.ids:
            return []
        estimates = lane.engine.step(readings)
        counts = np.bincount(estimates.codes, minlength=len(STATUS_NAMES))
        self._metrics.measurements[lane.track.name] += counts
        if lane.track.time:
            self._metrics.age.observe((readings.arrival - readings.t).tolist())
        return lane.publications(estimates, _latest(estimates, origins), readings.arrival)

    def _reject(self, lane: Lane, message: Message, reason: str, detail: str) -> None:
        name = lane.track.name
        self._metrics.rejected[name, reason] += 1
        text = "%s: rejected a message on %s: %s"
        self.complaints.warn((name, reason), text, name, brief(message.topic), detail)


def _latest(estimates: Estimates, origins: Ints) -> Ints:
    """The estimates to publish: for each message, the last of each stream that it moved."""
    applied = np.flatnonzero(estimates.applied)
    if (origins[1:] != origins[:-1]).all():
        return applied
    ids, sources = estimates.ids, origins.tolist()
    last = {(sources[i], ids[i]): i for i in applied.tolist()}
    return np.array(sorted(last.values()), np.int64)
