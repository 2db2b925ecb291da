"""The daemon beside the usual script, through Mosquitto: 1,000 streams of a 4-state filter."""

import json
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from benchmarks.bare import BareClient
from tests.support.needs import program
from tests.support.servers import Daemon, Mosquitto, Process

STREAMS, ROUNDS = 1000, 5
OUTSTANDING = 2000  # readings sent and not yet answered
GOALS = {1: 5.0}  # by QoS

BROKER = "allow_anonymous true\nmax_queued_messages 100000\nset_tcp_nodelay true"
TRACK = """
[tracks.cars]
topic = "in/{id}"
time = "t"
fields = ["x", "y"]
model = { kind = "constant_velocity", process_std = 0.5, measurement_std = 5 }
"""
# Each worker's module and arguments, and how many readings per stream make a round.
WORKERS = {
    "aiomqtt and FilterPy": (["usual"], 2),
    "tracker": (None, 20),
    "echo through paho": (["echo", "paho"], 20),
    "echo on a bare socket": (["echo", "bare"], 20),
}


@contextmanager
def serving(worker: str, qos: int) -> Iterator[BareClient]:
    """A fresh broker with the worker on it, and a client that hears the worker's answers."""
    with tempfile.TemporaryDirectory() as name:
        folder, script = Path(name), WORKERS[worker][0]
        broker = Mosquitto(program("mosquitto"), folder, BROKER).start()
        process: Process = Daemon(folder, TRACK, broker, broker=f"qos = {qos}")
        if script:
            module = f"benchmarks.workers.{script[0]}"
            command = [sys.executable, "-m", module, str(broker.port), str(qos), *script[1:]]
            process = Process(command, folder / "worker.log")
        try:
            process.launch().wait_for(lambda: "ready" in process.log, worker)
            with closing(BareClient(broker.port, "tracker/+/+/estimate", qos)) as client:
                yield client
        finally:
            process.stop()
            broker.stop()


def readings(first: int, count: int) -> list[tuple[bytes, bytes]]:
    """`count` readings of each stream, from second `first`."""
    messages = []
    for t in range(first, first + count):
        points = (t + 5 * np.random.default_rng(t).standard_normal((STREAMS, 2))).round(2).tolist()
        for i, (x, y) in enumerate(points):
            messages.append((b"in/%d" % i, json.dumps({"t": t, "x": x, "y": y}).encode()))
    return messages


def pump(client: BareClient, messages: list[tuple[bytes, bytes]]) -> tuple[float, list[bytes]]:
    """Answers per second, and the answers."""
    answers, sent, parsed, start = [], 0, None, time.perf_counter()
    while True:
        room = len(answers) + OUTSTANDING
        client.write(messages[sent:room], parsed)
        if len(answers) == len(messages):
            return len(messages) / (time.perf_counter() - start), answers
        sent, parsed = room, client.read()
        answers += [message.body for message in parsed.messages]


def measure(worker: str, qos: int) -> tuple[list[float], list[bytes]]:
    """Each round's rate, and the answers to the third reading of each stream."""
    count = WORKERS[worker][1]
    with serving(worker, qos) as client:
        answers = pump(client, readings(0, 3))[1][-STREAMS:]
        return [pump(client, readings(3 + r * count, count))[0] for r in range(ROUNDS)], answers


def numbers(answers: list[bytes]) -> list[list[float]]:
    estimates = map(json.loads, answers)
    return [
        [e["log_likelihood"], *e["posterior"]["mean"], *e["posterior"]["cov"][0]] for e in estimates
    ]


def run() -> None:
    for qos in 1, 0:
        results = {worker: measure(worker, qos) for worker in WORKERS}
        usual, ours = results["aiomqtt and FilterPy"], results["tracker"]
        # The two differ only in how wide they make the prior on a new stream's rates.
        np.testing.assert_allclose(numbers(ours[1]), numbers(usual[1]), rtol=1e-5, atol=1e-5)
        print(f"\nThrough Mosquitto at QoS {qos}, messages per second: median (least to most)")
        base = statistics.median(usual[0])
        for worker, (rates, _) in results.items():
            rate, spread = statistics.median(rates), f"({min(rates):,.0f} to {max(rates):,.0f})"
            print(f"  {worker:<22} {rate:>8,.0f} {spread:<22} {rate / base:5.1f}×")
        if statistics.median(ours[0]) < GOALS.get(qos, 0) * base:
            raise SystemExit(f"the daemon is under {GOALS[qos]:g} times the usual script")


if __name__ == "__main__":
    run()
