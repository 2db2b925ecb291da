"""Open a log of any format, and stream it in batches."""

import csv
import gzip
import io
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from typing import Any

from tracker.config.track import Track, label
from tracker.errors import TrackerError
from tracker.formats.payloads import Message, Unusable, decode

BATCH = 4096


def read_log(
    path: Path, tracks: Sequence[Track], also: Sequence[str] = ()
) -> Iterator[list[Message]]:
    """Messages, in constant memory. A table must have the tracks' columns, and `also`."""
    try:
        with ExitStack() as stack:
            file: Any = (
                sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            )
            if file.peek(2)[:2] == b"\x1f\x8b":
                file = gzip.open(file)  # noqa: SIM115
            text = io.TextIOWrapper(file, "utf-8-sig", newline="")
            first = text.readline()
            lines = chain([first], text)
            is_json = first.lstrip().startswith(("{", "["))
            messages = _json_lines(lines) if is_json else _table(path, lines, tracks, also)
            while batch := list(islice(messages, BATCH)):
                yield batch
    except (OSError, EOFError, UnicodeDecodeError, csv.Error) as error:
        raise TrackerError(
            f"cannot read {path}: {getattr(error, 'strerror', 0) or error}"
        ) from None


def _json_lines(lines: Iterator[str]) -> Iterator[Message]:
    for line, text in enumerate(lines, 1):
        if text.strip():
            try:
                body = decode(text.encode())
            except Unusable as fault:
                body = fault
            yield _row(body, line) if isinstance(body, dict) else Message(body, line=line)


def _row(record: dict[str, Any], line: int) -> Message:
    """A row may say on which `topic` it came and, in `tst`, when."""
    topic = record.get("topic")
    return Message(record, str(topic) if topic else None, float(record.get("tst", "nan")), line)


def _table(
    path: Path, lines: Iterator[str], tracks: Sequence[Track], also: Sequence[str]
) -> Iterator[Message]:
    rows = csv.reader(lines)
    header = next(rows, [])
    for track in tracks if "topic" not in header else ():
        for name in map(
            label, filter(None, [*track.id_paths, track.time, *track.fields, *track.inputs, *also])
        ):
            if name not in header:
                raise TrackerError(f"{path} has no column {name!r}; it has {', '.join(header)}")
    named_rows = None  # R writes a name before each row, and no heading for it.
    for row in filter(None, rows):
        if named_rows is None:
            named_rows = len(row) == len(header) + 1
        row = row[named_rows:]
        if len(row) == len(header):
            yield _row(dict(zip(header, row, strict=True)), rows.line_num)
        else:
            fault = Unusable("malformed", f"it has {len(row)} cells for {len(header)} columns")
            yield Message(fault, line=rows.line_num)
