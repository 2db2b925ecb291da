import math
import time
from typing import Annotated

from typer import Option

from tracker.cli.options import ConfigOption, LogArgument, TrackOption, start_logging
from tracker.errors import TrackerError


def command(
    log: LogArgument,
    config: ConfigOption,
    track: TrackOption = None,
    speed: Annotated[str, Option(metavar="X|max", help="Times faster than it happened.")] = "1",
    now: Annotated[bool, Option("--now", help="Shift its times to start at the present.")] = False,
) -> None:
    """Publish a log to the broker as its sensors would."""
    from tracker.cli.tally import Tally
    from tracker.config.load import load
    from tracker.daemon.clients import connection
    from tracker.daemon.replay import Pacer
    from tracker.daemon.tasks import each_in_background, run_until_signal
    from tracker.formats.resend import Resender

    pacer, settings = Pacer(_factor(speed)), load(config)
    tracks = settings.select(track)
    tally, resender = Tally(log, tracks), Resender(tracks, time.time() if now else None)

    async def replay() -> None:
        async with connection(settings.broker) as client:
            async for messages in each_in_background(tally.batches()):
                for message in resender.convert(messages, tally.take(resender.intakes, messages)):
                    await pacer.publish(client, message, settings.broker.qos)
                    tally.used[""] += 1

    start_logging()
    run_until_signal(replay())
    tally.close("published")


def _factor(speed: str) -> float:
    try:
        factor = math.inf if speed == "max" else float(speed)
    except ValueError:
        factor = math.nan
    if not factor > 0:
        raise TrackerError(f"--speed is {speed!r}; give a number above 0, or max")
    return factor
