"""Streams to database rows and back.

A stream's data is its clock, its state and its history, as little-endian bytes.
"""

import zlib
from collections.abc import Iterator
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np

from tracker.engine.clocks import CLOCK
from tracker.engine.history import rehoused
from tracker.engine.streams import Streams
from tracker.store.database import DamageError

Saved = tuple[int, str, bytes, int]  # place, id, data, checksum

ROW_BITS = 32  # A place is the track's key, then this many bits of the stream's row.


def checksum(name: str, data: bytes) -> int:
    return zlib.crc32(data, zlib.crc32(name.encode()))


def dump(streams: Streams, key: int, rows: list[int]) -> Iterator[Saved]:
    layout, index = _layout(streams, streams.history.shape[1]), np.array(rows, np.int64)
    packed = np.empty(len(rows), layout)
    packed["state"], packed["history"] = streams.states[index], streams.history[index]
    packed["clock"] = streams.clocks.view(packed.dtype["clock"])[index]
    whole, size, ids = packed.tobytes(), layout.itemsize, streams.ids
    for i, row in enumerate(rows):
        data = whole[i * size : (i + 1) * size]
        yield key << ROW_BITS | row, ids[row], data, checksum(ids[row], data)


def restore(streams: Streams, saved: list[Saved]) -> None:
    """A stream may have been saved with a history of another depth."""
    for _, name, data, expected in saved:
        if type(data) is not bytes or type(name) is not str or checksum(name, data) != expected:
            raise DamageError(f"the state of stream {name!r} fails its checksum")
    entry = 8 * streams.history.shape[2]
    for size, group in groupby(saved, lambda stream: len(stream[2])):
        places, names, blobs, _ = zip(*group, strict=True)
        depth, rest = divmod(size - _layout(streams, 0).itemsize, entry)
        if rest or depth < 0:
            raise DamageError(f"the state of stream {names[0]!r} has the wrong size")
        packed = np.frombuffer(b"".join(blobs), _layout(streams, depth))
        rows = np.array(places) & ((1 << ROW_BITS) - 1)
        streams.place(list(names), rows.tolist())
        streams.clocks[rows] = packed["clock"].copy().view(CLOCK)
        streams.states[rows] = packed["state"]
        streams.history[rows] = rehoused(
            packed["history"], streams.clocks["seq"][rows], streams.history.shape[1]
        )


def _layout(streams: Streams, depth: int) -> np.dtype[Any]:
    return _dtype(streams.states.shape[1], depth, streams.history.shape[2])


@cache
def _dtype(width: int, depth: int, entry: int) -> np.dtype[Any]:
    clock = f"V{CLOCK.itemsize}"
    return np.dtype(
        [("clock", clock), ("state", "<f8", (width,)), ("history", "<f8", (depth, entry))]
    )
