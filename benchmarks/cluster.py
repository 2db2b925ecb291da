"""CPU per message at 1, 2 and 4 workers, and failover time: three nodes, behind Mosquitto."""

import os
import signal
import statistics
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

from benchmarks.bare import BareClient
from benchmarks.daemon import BROKER, STREAMS, TRACK, pump, readings
from tests.support.clusters import nodes, wait_balanced, worker
from tests.support.needs import program
from tests.support.servers import Mosquitto, Process

PARTITIONS, ROUNDS, EACH = 8, 5, 20  # and readings per stream in a round
WIDE = f"{BROKER}\nmax_inflight_messages 1024"  # as anyone who needs a cluster would set it
FLAT, FAILOVER = 1.25, 10.0  # goals: the most over the least CPU; seconds


def cpu(processes: list[Process]) -> float:
    """Seconds so far."""
    stats = (
        Path(f"/proc/{x.process.pid}/stat").read_text().rpartition(")")[2].split()
        for x in processes
    )
    return sum(int(stat[11]) + int(stat[12]) for stat in stats) / os.sysconf("SC_CLK_TCK")


def run() -> None:
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        folder = Path(name)
        servers, broker = nodes(folder, 3), Mosquitto(program("mosquitto"), folder, WIDE)
        workers = [
            worker(folder / f"w{i}", TRACK, broker, servers, partitions=PARTITIONS)
            for i in range(4)
        ]
        for process in [*servers, broker, *workers]:
            stack.callback(process.stop)
        for process in [*servers, broker]:
            process.start()
        client = stack.enter_context(closing(BareClient(broker.port, "tracker/+/+/estimate", 1)))
        second, costs = 0, []
        print("\nA cluster: medians of µs of CPU per message, and messages per second")
        for count in 1, 2, 4:
            for each in workers[:count]:
                each.process or each.start()
            wait_balanced(workers[:count], PARTITIONS)
            rounds = []
            for _ in range(ROUNDS):
                messages, second = readings(second, EACH), second + EACH
                before = cpu(workers[:count]), cpu(servers)
                rate, _ = pump(client, messages)
                spent = cpu(workers[:count]) - before[0], cpu(servers) - before[1]
                rounds.append((*(1e6 * x / len(messages) for x in spent), rate))
            own, nats, rate = map(statistics.median, zip(*rounds, strict=True))
            print(f"  {count} workers: workers {own:5.1f}, NATS nodes {nats:5.1f}; {rate:,.0f}/s")
            costs.append(own)
            time.sleep(2)  # Idle partitions note that all is confirmed, and so send nothing twice.
        print(f"  most over least: {max(costs) / min(costs):.2f} (goal {FLAT})")

        print(f"From kill -9 until all {STREAMS:,} streams have answered (goal {FAILOVER:g} s)")
        workers.sort(key=lambda each: each.metric("tracker_ingests"))
        for what, victim in {
            "a worker": workers[0],
            "the ingesting worker": workers[-1],
            "the state's leader node": None,
        }.items():
            leader = servers[0].ask("STREAM.INFO.tracker_state")["cluster"]["leader"]
            (victim or next(x for x in servers if x.name == leader)).stop(signal.SIGKILL)
            rate, _ = pump(client, readings(second := second + 1, 1))
            print(f"  {what:<24} {STREAMS / rate:.1f} s")
            time.sleep(3)


if __name__ == "__main__":
    run()
