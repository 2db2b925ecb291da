"""The round trip of one message at QoS 1, on a quiet line and at half of a worker's full load."""

import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.bare import BareClient
from benchmarks.daemon import STREAMS, USUAL, measure, pump, readings, serving

ROUNDS, PAUSE, LOADED_SECONDS = 5, 0.002, 4


def quiet(client: BareClient, messages: list[tuple[bytes, bytes]]) -> list[float]:
    trips = []
    for message in messages:
        time.sleep(PAUSE)
        start = time.perf_counter()
        client.write([message])
        while not (parsed := client.read()).messages:
            pass
        trips.append(time.perf_counter() - start)
        client.write([], parsed)
    return trips


def loaded(client: BareClient, messages: list[tuple[bytes, bytes]], rate: float) -> np.ndarray:
    """Readings leave on a schedule, whatever comes back, and a trip counts from its due time."""
    start, answered = time.perf_counter(), []
    due = start + np.arange(len(messages)) / rate

    def send() -> None:
        sent = 0
        while sent < len(messages):
            ready = int(due.searchsorted(time.perf_counter()))
            client.write(messages[sent:ready])
            sent = ready
            time.sleep(0.0005)

    with ThreadPoolExecutor() as pool:
        pool.submit(send)
        while len(answered) < len(messages):
            parsed = client.read()
            answered += [time.perf_counter()] * len(parsed.messages)
            client.write([], parsed)
    return np.array(answered) - due


def run() -> None:
    workers = USUAL, "tracker"
    halves = [statistics.median(measure(worker, 1)[0]) / 2 for worker in workers]
    with serving(USUAL, 1) as usual, serving("tracker", 1) as ours:
        clients, trips = (usual, ours), ([], [])
        for client in clients:
            pump(client, readings(0, 2))
        for turn in range(ROUNDS):
            for client, own in zip(clients, trips, strict=True):
                own += quiet(client, readings(2, 1)[turn::ROUNDS])
        print("\nRound trip at QoS 1, in ms: median and p99 on a quiet line, then at half load")
        for worker, client, own, rate in zip(workers, clients, trips, halves, strict=True):
            busy = loaded(client, readings(3, round(rate * LOADED_SECONDS / STREAMS)), rate)
            figures = (
                f"{1e3 * x:7.2f}" for each in (own, busy) for x in np.percentile(each, [50, 99])
            )
            print(f"  {worker:<22}", *figures, f" at {rate:,.0f}/s")
    print(f"  quiet: {np.median(trips[1]) / np.median(trips[0]):.2f} of the script's; goal 0.5")


if __name__ == "__main__":
    run()
