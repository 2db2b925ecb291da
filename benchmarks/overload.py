"""Memory and disk through a long flood of ever-new ids. The argument is its minutes; default 10."""

import statistics
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from benchmarks.bare import BareClient
from benchmarks.daemon import BROKER, TRACK
from tests.support.needs import program
from tests.support.servers import Daemon, Mosquitto

AHEAD = 150_000  # readings that are always on their way, which is more than the daemon will hold
FLAT = 1.05  # The last fifth of the run may use this much more than one that has settled.
SETTLED = {"memory": 1, "disk": 2}  # The journal is at full size only two laps after the streams.


def flood(daemon: Daemon, client: BareClient, seconds: float) -> list[tuple[float, float]]:
    """Samples of resident memory and of the state folder's size, in MB."""
    samples, sent, end = [], 0, time.monotonic() + seconds
    while time.monotonic() < end:
        done = daemon.metric("tracker_measurements_total") + daemon.metric("tracker_rejected_total")
        fresh = range(sent, int(done) + AHEAD)
        client.write([(b"in/%d" % i, b'{"t":1,"x":1.5,"y":2.5}') for i in fresh])
        sent += len(fresh)
        disk = sum(file.stat().st_size for file in daemon.config.parent.glob("tracker-state/*"))
        samples.append((daemon.metric("process_resident_memory_bytes") / 1e6, disk / 1e6))
        time.sleep(0.5)
    return samples


def run(minutes: float = 10) -> None:
    with tempfile.TemporaryDirectory() as name:
        broker = Mosquitto(program("mosquitto"), Path(name), BROKER.replace("100000", "1000000"))
        daemon = Daemon(Path(name), f"{TRACK}max_streams = 100000\n", broker)
        try:
            broker.start(), daemon.start()
            with closing(BareClient(broker.port, "nothing", 0)) as client:
                samples = flood(daemon, client, 60 * minutes)
            counts = [
                daemon.metric(f"tracker_{x}_total")
                for x in ("measurements", "rejected", "evictions")
            ]
        finally:
            daemon.stop(), broker.stop()
    print(
        f"\n{minutes:g} minutes of overload:",
        "{:,.0f} filtered, {:,.0f} shed, {:,.0f} evicted".format(*counts),
    )
    fifth = len(samples) // 5
    for what, series in zip(("memory", "disk"), zip(*samples, strict=True), strict=True):
        medians = [statistics.median(series[i * fifth : (i + 1) * fifth]) for i in range(5)]
        print(f"  {what:<7} MB, by fifths of the run:", *(f"{x:.0f}" for x in medians))
        if medians[-1] > FLAT * medians[SETTLED[what]] or not counts[1]:
            raise SystemExit(f"the {what} is not flat, or the daemon was not overloaded")


if __name__ == "__main__":
    run(*map(float, sys.argv[1:]))
