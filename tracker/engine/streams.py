"""A track's streams: one row each in contiguous arrays, and a dict from id to row."""

from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tracker.core.arrays import Bools, Ints
from tracker.engine.clocks import CLOCK, touch


class Streams:
    def __init__(self, width: int, limit: int, ring: tuple[int, int] = (0, 0)) -> None:
        """`ring` is the depth and entry size of a stream's history."""
        self.limit = limit
        self.rows: dict[str, int] = {}
        self.ids: list[str] = []  # by row
        self._free: list[int] = []  # rows whose streams have expired
        self.states = np.zeros((0, width))
        self.clocks = np.zeros(0, CLOCK)
        self.history = np.zeros((0, *ring))
        self.readings = 0  # ever located; orders the streams by when they were last heard
        self.evicted = 0
        self._victims: list[tuple[int, int]] = []

    def __len__(self) -> int:
        return len(self.rows)

    def locate(self, ids: list[str]) -> tuple[Ints, Bools]:
        """Each id's row, and whether this reading is the first of a new stream in that row."""
        rows = np.fromiter(map(self.rows.get, ids, repeat(-1)), np.int64, len(ids))
        fresh = np.zeros(len(ids), np.bool_)
        unknown = np.flatnonzero(rows < 0)
        if len(unknown):
            # An eviction can strike any stream, and must see the readings before it. Then the
            # result does not depend on where batches begin and end.
            crowded = len(self) + len(unknown) > self.limit
            for i in range(len(ids)) if crowded else unknown.tolist():
                if (row := self.rows.get(ids[i])) is None:
                    row, fresh[i] = self.add(ids[i]), True
                rows[i] = row
                if crowded:
                    self.clocks["touched"][row] = self.readings + i
        touch(self.clocks, rows, self.readings)
        self.readings += len(ids)
        return rows, fresh

    def add(self, name: str) -> int:
        if len(self) >= self.limit:
            self.remove(self._idlest())
        if self._free:
            row = self._free.pop()
            self.ids[row] = name
        else:
            row = len(self.ids)
            self.ids.append(name)
            if row == len(self.states):
                size = min(self.limit, row + row // 4 + 16)
                self.states, self.clocks = _grown(self.states, size), _grown(self.clocks, size)
                self.history = _grown(self.history, size)
        self.rows[name] = row
        return row

    def remove(self, row: int) -> None:
        del self.rows[self.ids[row]]
        self.ids[row] = ""
        self._free.append(row)
        self.evicted += 1

    def _idlest(self) -> int:
        """The row heard from least lately. One scan finds many, so each costs O(1) on average."""
        touched = self.clocks["touched"][: len(self.ids)]
        while True:
            if not self._victims:
                count = len(touched) // 64
                rows = np.argpartition(touched, count)[: count + 1]
                pairs = zip(touched[rows].tolist(), rows.tolist(), strict=True)
                self._victims = sorted(pairs, reverse=True)
            when, row = self._victims.pop()
            if touched[row] == when:
                return row


def _grown(table: NDArray[Any], size: int) -> NDArray[Any]:
    result = np.zeros((size, *table.shape[1:]), table.dtype)
    result[: len(table)] = table
    return result
