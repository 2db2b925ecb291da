"""The daemon on its embedded broker, fed from the bundled logs, with throwaway state."""

import asyncio
import dataclasses
import json
import tempfile
import time
from pathlib import Path
from typing import Any

import aiomqtt

import tracker
from tracker.config.load import Config, load
from tracker.config.service import Broker, Http, State
from tracker.config.track import Track
from tracker.daemon import ports
from tracker.daemon.clients import connection
from tracker.daemon.replay import Pacer
from tracker.daemon.service import Service
from tracker.daemon.tasks import first_to_end
from tracker.formats.logs.reader import read_log
from tracker.formats.resend import Resender

SPEEDS = {"vehicles": 1.0, "seattle": 3 * 3600.0, "machines": 2.0}  # each has a log and a config
SHOWN_EVERY = 1.0  # seconds between the lines of one track

_WELCOME = """\
tracker is ready. Ctrl-C stops it.

  estimates  mosquitto_sub -h {host} -p {port} -t 'tracker/#' -v
  a reading  mosquitto_pub -h {host} -p {port} -t machine/mine -m 950
  metrics    http://{http}/metrics
  configs    {folder}

Some of the estimates, as a subscriber gets them:
"""


def data_folder() -> Path:
    """A wheel has it inside the package; a checkout, beside it."""
    package = Path(tracker.__file__).parent
    return next(
        f / "replay_data" for f in (package, package.parent) if (f / "replay_data").is_dir()
    )


async def demo(duration: float | None) -> None:
    print("Starting. The first run compiles the filters, which takes a while.", flush=True)
    with tempfile.TemporaryDirectory(prefix="tracker-demo-") as folder:
        service = Service(_config(folder))
        await first_to_end(service.run(), _show(service, duration))


def _config(state: str) -> Config:
    configs = [load(data_folder() / f"{name}.toml") for name in SPEEDS]
    return dataclasses.replace(
        configs[0],
        broker=Broker(listen=str(ports.free(Broker().address()))),
        http=Http(listen=str(ports.free(Http().address()))),
        state=State(path=state),
        tracks={name: track for config in configs for name, track in config.tracks.items()},
    )


async def _show(service: Service, duration: float | None) -> None:
    await service.ready.wait()
    config = service.config
    (host, port), http = config.broker.address(), config.http.address()
    async with connection(config.broker) as client:
        await client.subscribe("tracker/+/+/estimate")
        print(_WELCOME.format(host=host, port=port, http=http, folder=data_folder()), flush=True)
        feeds = [_feed(client, track) for track in config.tracks.values()]
        end = asyncio.Event().wait() if duration is None else asyncio.sleep(duration)
        await first_to_end(_print_estimates(client), *feeds, end)


async def _feed(client: aiomqtt.Client, track: Track) -> None:
    """Replay a track's log for ever, each round following on from the last."""
    start, speed = time.time(), SPEEDS[track.name]
    while True:
        resender, pacer, times = Resender([track], start), Pacer(speed), []
        for messages in read_log(data_folder() / f"{track.name}.csv", [track]):
            for message in resender.convert(messages, [resender.intakes[0].take(messages)]):
                await pacer.publish(client, message, 1)
                times.append(message.t)
        start += times[-1] - times[0] + speed if track.time else 0


async def _print_estimates(client: aiomqtt.Client) -> None:
    due: dict[str, float] = {}
    async for message in client.messages:
        estimate = json.loads(message.payload)
        own = estimate["id"] == "mine"
        if own or time.monotonic() >= due.get(estimate["track"], 0):
            due[estimate["track"]] = time.monotonic() + 0.9 * SHOWN_EVERY
            print(
                f"{message.topic.value:<36} {estimate['status']:<8} {_gist(estimate)}", flush=True
            )


def _gist(estimate: dict[str, Any]) -> str:
    if state := estimate.get("state"):
        return f"{state} ({estimate['posterior']['probabilities'][state]:.0%})"
    values = ((name, value) for name, value in estimate["value"].items() if value is not None)
    return ", ".join(f"{name} {value:.2f} ± {estimate['std'][name]:.2f}" for name, value in values)
