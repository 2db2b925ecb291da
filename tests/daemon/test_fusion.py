"""Fused, switching and nonlinear tracks in the daemon."""

import asyncio
import shutil

from tests.support.commands import tracker
from tests.support.mqtt import client_of, receive_json
from tests.support.needs import ROOT
from tests.support.servers import TRACKER

EXAMPLES = ROOT / "examples"


async def test_they_give_live_what_filter_prints(daemon, write, tmp_path):
    shutil.copy(EXAMPLES / "pendulum.py", tmp_path)
    configs = [EXAMPLES / f"{name}.toml" for name in ("harbour_radar", "ferry", "pendulum")]
    logs = [
        tracker("simulate", "-c", x, "--streams", 2, "--steps", 20, "--seed", 0) for x in configs
    ]
    log = write("log.jsonl", "".join(each.stdout for each in logs))
    running = daemon("\n".join(config.read_text() for config in configs))
    expected = tracker("filter", log, "-c", running.config).records
    assert len(expected) == 120
    async with client_of(running) as client:
        command = *TRACKER, "replay", log, "-c", running.config, "--speed", "max"
        replay = await asyncio.create_subprocess_exec(*command)
        live = await receive_json(client, len(expected))
        assert await replay.wait() == 0

    def in_order(records):
        return sorted(records, key=lambda record: (record["track"], record["id"], record["seq"]))

    assert in_order(live) == in_order(expected)
