"""Each stream's clock, which says whether a reading is new, a duplicate or late."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tracker.core.arrays import Bools, Codes, Floats, Ints
from tracker.core.jit import kernel, routine
from tracker.core.status import DUPLICATE, LATE, OK

REMEMBERED = 8  # different readings with one time whose repeats are recognised

CLOCK = np.dtype(
    [
        ("seq", "<i8"),  # readings taken in
        ("touched", "<i8"),  # the track's count of readings when this stream was last heard
        ("last", "<f8"),  # the time of the last step
        ("state", "<i4"),  # the likeliest discrete state after it, or −1
        ("repeats", "<u4"),  # how many readings had that time
        ("digests", "<u4", (REMEMBERED,)),  # of the latest of them
    ]
)
Clocks = NDArray[np.void]


@kernel
def admit(
    clocks: Clocks,
    rows: Ints,
    fresh: Bools,
    touched: int,
    stamps: Floats,
    arrival: Floats,
    digests: NDArray[np.uint32],
) -> tuple[Codes, Ints, Floats, Floats]:
    """Advance the clocks. Returns each reading's verdict (OK if it counts), seq, t and dt."""
    count = len(rows)
    verdict, seq = np.empty(count, np.int8), np.empty(count, np.int64)
    t, dt = np.empty(count), np.empty(count)
    for i in range(count):
        clock: Any = clocks[rows[i]]
        clock.touched = touched + i
        if fresh[i]:
            clock.seq, clock.last, clock.repeats = 0, math.nan, 0
        t[i], verdict[i] = stamps[i], OK
        if math.isnan(t[i]):
            # Arrival order is the truth here, even if the host's clock was set back.
            t[i] = clock.seq + 1.0 if math.isnan(arrival[i]) else arrival[i]
            if t[i] < clock.last:
                t[i] = clock.last
        elif t[i] < clock.last:
            verdict[i] = LATE
        elif t[i] == clock.last and _remembers(clock, digests[i]):
            verdict[i] = DUPLICATE
        dt[i] = t[i] - clock.last
        if verdict[i] == OK:
            if dt[i] != 0.0:
                clock.repeats = 0
            clock.digests[clock.repeats % REMEMBERED] = digests[i]
            clock.repeats += 1
            clock.seq += 1
            clock.last = t[i]
        seq[i] = clock.seq
    return verdict, seq, t, dt


@routine
def _remembers(clock: Any, digest: int) -> bool:
    found = False
    for j in range(min(clock.repeats, REMEMBERED)):
        found |= clock.digests[j] == digest
    return found


@kernel
def digest(y: Floats, u: Floats) -> NDArray[np.uint32]:
    """32 bits that tell readings apart by their values."""
    result, value = np.empty(len(y), np.uint32), np.empty(1)
    bits, m = value.view(np.uint64), y.shape[1]
    for i in range(len(y)):
        h = np.uint64(0)
        for j in range(m + u.shape[1]):
            x = y[i, j] if j < m else u[i, j - m]
            value[0] = math.inf if math.isnan(x) else x + 0.0  # One spelling of NaN, and of zero.
            h = (h ^ bits[0]) * np.uint64(0x9E3779B97F4A7C15)
            h = (h ^ (h >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
            h ^= h >> np.uint64(32)
        result[i] = h & np.uint64(0xFFFFFFFF)
    return result


@kernel
def swap_states(clocks: Clocks, rows: Ints, seq: Ints, states: Ints) -> Ints:
    """Note each step's likeliest state, and return the one before it."""
    previous = np.empty(len(rows), np.int64)
    for i in range(len(rows)):
        clock: Any = clocks[rows[i]]
        previous[i] = clock.state if seq[i] > 1 else -1
        clock.state = states[i]
    return previous
