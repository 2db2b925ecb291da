"""A log's rows as the messages that its sensors would have sent."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec

from tracker.config.track import Track, label
from tracker.formats.columns import Record
from tracker.formats.intake import Intake, Taken
from tracker.formats.payloads import Message


class Replayed(NamedTuple):
    topic: str
    payload: bytes
    t: float  # seconds on the log's clock; NaN if it has none


Item = tuple[str, float, Record]  # a reading's id, its time, and what it was taken from


class Resender:
    """With `now`, all times move by as much as puts the first one there."""

    def __init__(self, tracks: Sequence[Track], now: float | None = None) -> None:
        self.intakes = [Intake(track) for track in tracks]
        self._now, self._shift = now, math.nan

    def convert(self, messages: list[Message], taken: list[Taken]) -> list[Replayed]:
        """Each message that gave one of `intakes` a reading; once, though several may read it."""
        found: dict[int, tuple[Intake, list[Item]]] = {}
        for intake, (readings, origins, records, _) in zip(self.intakes, taken, strict=True):
            items = zip(readings.ids, readings.t.tolist(), records, strict=True)
            for origin, item in zip(origins.tolist(), items, strict=True):
                owner, owned = found.setdefault(origin, (intake, []))
                if owner is intake:
                    owned.append(item)
        return [self._message(messages[i], *found[i]) for i in sorted(found)]

    def _message(self, message: Message, intake: Intake, items: list[Item]) -> Replayed:
        track, (name, t, _) = intake.track, items[0]
        topic = message.topic or intake.pattern.fill(name, track.name)
        shifting = self._now is not None and track.time is not None
        if shifting and math.isnan(self._shift):
            self._shift = (self._now or 0.0) - t
        when = t if math.isnan(message.arrival) else message.arrival
        if isinstance(message.body, bytes) and not shifting:
            return Replayed(topic, message.body, when)
        text = {*map(label, track.id_paths)}
        if track.model.alphabet() is not None:
            text.add(label(track.fields[0]))
        records = []
        for _, t, record in items:
            record = {key: v if key in text else _typed(v) for key, v in record.items()}
            if shifting:
                record[label(track.time or "")] = intake.times.as_number(t + self._shift)
            records.append(record)
        return Replayed(topic, msgspec.json.encode(records if len(items) > 1 else records[0]), when)


def _typed(cell: Any) -> Any:
    """A table's cells are all text, but a sensor sends a number as a number."""
    if isinstance(cell, str) and cell[:1] in "-0123456789":
        try:
            return msgspec.json.decode(cell, type=int | float) if cell else None
        except ValueError:
            pass
    return cell
