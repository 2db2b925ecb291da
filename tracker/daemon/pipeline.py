"""From a batch of messages to the estimates and events that go out, through every track."""

import logging
import math

from tracker.config.load import Config
from tracker.config.topics import Outputs, Pattern, disjoint
from tracker.daemon.complaints import Complaints
from tracker.daemon.lane import Lane
from tracker.daemon.metrics import Metrics
from tracker.daemon.queues import Outgoing
from tracker.daemon.receipts import Doubts
from tracker.engine.streams import Streams
from tracker.formats.payloads import Message
from tracker.store.store import Store

log = logging.getLogger("tracker")


class Pipeline:
    """One config's tracks. It touches nothing else until it is started."""

    def __init__(self, config: Config, metrics: Metrics) -> None:
        self.complaints = Complaints()
        tracks = config.tracks.items()
        self.lanes = {name: Lane(config, each, metrics, self.complaints) for name, each in tracks}
        self.filters = disjoint(Pattern(x).filter for _, track in tracks for x in track.topics)
        self.shortest_silence = min(lane.watch.shortest for lane in self.lanes.values())
        self._metrics, self._outputs = metrics, Outputs(config.broker.prefix)
        self._unswept: list[Lane] = []
        self._saved: dict[int, Streams] = {}  # by the store's key

    def warm_up(self) -> None:
        for lane in self.lanes.values():
            lane.engine.warm_up()

    def start(self, store: Store | None, previous: "Pipeline | None" = None) -> None:
        """Take over the streams that still have their meaning, from `previous` or the store."""
        inherited = {}
        for name, lane in self.lanes.items():
            old = previous.lanes.get(name) if previous else None
            if old and old.meaning == lane.meaning:
                inherited[name] = old.engine.streams
            elif store:
                store.load(name, lane.meaning, lane.engine.streams)
                if count := len(lane.engine.streams):
                    log.info("%s: restored %s streams", name, f"{count:,}")
            elif old:
                log.warning(
                    "%s: its streams restart, as the config has changed their meaning", name
                )
        keys = (
            store.enrol({name: lane.meaning for name, lane in self.lanes.items()}) if store else {}
        )
        for name, lane in self.lanes.items():  # Nothing fails from here on.
            streams = inherited.get(name, lane.engine.streams)
            if store:
                self._saved[keys[name]] = streams
                streams.changed = streams.changed or set()
            lane.engine.adopt(streams)
        self._metrics.watch({name: lane.engine.streams for name, lane in self.lanes.items()})

    def changed(self) -> dict[int, Streams]:
        return {key: streams for key, streams in self._saved.items() if streams.changed}

    def process(self, messages: list[Message], doubts: Doubts) -> list[Outgoing]:
        own = self._outputs.match
        places = [i for i, message in enumerate(messages) if not own(message.topic or "")]
        if len(places) < len(messages):
            messages = [messages[i] for i in places]
            doubts = Doubts(*({j for j, i in enumerate(places) if i in each} for each in doubts))
        self._metrics.batch_size.observe([len(messages)] if messages else [])
        return [item for lane in self.lanes.values() for item in lane.process(messages, doubts)]

    def sweep(self, now: float) -> tuple[list[Outgoing], bool]:
        """Look at some streams for silence. Also says whether this round has more to look at."""
        lanes = self._unswept or [x for x in self.lanes.values() if x.watch.shortest < math.inf]
        outgoing = [item for lane in lanes for item in lane.sweep(now)]
        self._unswept = [lane for lane in lanes if not lane.watch.finished]
        return outgoing, bool(self._unswept)

    def shed(self, messages: list[Message]) -> None:
        topics = [m.topic or "" for m in messages if not self._outputs.match(m.topic or "")]
        for name, lane in self.lanes.items():
            if count := sum(map(lane.intake.reads, topics)):
                self._metrics.rejected[name, "overload"] += count
                text = "%s: shedding QoS 0 messages, which come faster than they can be filtered"
                self.complaints.warn((name, "overload"), text, name)
