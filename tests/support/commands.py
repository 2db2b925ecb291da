"""Run the command line inside the test's process, which spares each call the imports."""

import contextlib
import io
import json
import sys
from typing import NamedTuple
from unittest import mock

from tracker.cli import main

ROOM = """
[tracks.room]
topic = "room/{id}"
time = "t"
fields = ["temperature"]
[tracks.room.model]
kind = "random_walk"
process_std = 0.1
measurement_std = 0.5
"""


class Result(NamedTuple):
    code: int
    stdout: str
    stderr: str

    @property
    def records(self):
        assert self.code == 0, self.stderr
        return [json.loads(line, parse_constant=_refuse) for line in self.stdout.splitlines()]

    @property
    def error(self):
        """The one message of a user's mistake."""
        assert self.code == 2, self
        return self.stderr.splitlines()[-1]


def _refuse(constant):
    raise AssertionError(f"the output holds {constant}")


def tracker(*arguments, stdin=b""):
    stdout, stderr, code = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO(), 0
    stdin = io.TextIOWrapper(io.BufferedReader(io.BytesIO(stdin)))
    with (
        mock.patch.multiple(sys, argv=["tracker", *map(str, arguments)], stdin=stdin),
        contextlib.redirect_stdout(stdout),
        contextlib.redirect_stderr(stderr),
    ):
        try:
            main()
        except SystemExit as exit:
            code = exit.code or 0
    stdout.flush()
    return Result(code, stdout.buffer.getvalue().decode(), stderr.getvalue())
