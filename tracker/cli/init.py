import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from tracker.cli.options import keep_apart, start_logging
from tracker.errors import ParameterError, TrackerError

if TYPE_CHECKING:
    from tracker.formats.payloads import Message


def command(
    output: Annotated[
        Path, Option("--output", "-o", metavar="CONFIG", help="The config to write; - is stdout.")
    ],
    log: Annotated[Path | None, Argument(metavar="[LOG]", help="A log to look at.")] = None,
    broker: Annotated[str | None, Option(metavar="URL", help="A broker to listen to.")] = None,
    topic: Annotated[str | None, Option(metavar="T", help="Such as 'sensors/#'.")] = None,
    duration: Annotated[float, Option(min=0, metavar="S", help="Seconds to listen.")] = 30,
    time_format: Annotated[str | None, Option(metavar="F", help="Such as %d/%m/%Y.")] = None,
    time_unit: Annotated[str | None, Option(metavar="s|ms|us|ns", help="Of numbers.")] = None,
    decimal: Annotated[str | None, Option(metavar=".|,", help="The log's decimal mark.")] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="The log's code page.")] = None,
    force: Annotated[bool, Option("--force", help="Replace the config if it exists.")] = False,
) -> None:
    """Look at a log or a live topic, and write a commented config that works."""
    from tracker.config.topics import Outputs, Pattern
    from tracker.formats.logs.reader import explaining
    from tracker.formats.logs.source import Unreadable
    from tracker.formats.survey.plan import look_at, plan_tracks
    from tracker.formats.survey.render import render
    from tracker.formats.survey.sample import check_spelling, sample_log
    from tracker.formats.writers import refuse_existing, replacing

    if (log is None) == (broker is None) or (broker is not None and topic is None):
        raise TrackerError("give either a LOG, or --broker URL and --topic T")
    keep_apart(output, *filter(None, [log]))
    refuse_existing(output, force)
    _check_spelling_options(time_unit, decimal, encoding)
    pattern = Pattern(topic, "--topic") if topic is not None else None
    source, asked = str(log or topic), pattern.filter if pattern else None
    given = {
        "time_format": time_format,
        "time_unit": time_unit,
        "decimal": decimal,
        "encoding": encoding,
    }

    with explaining(source):
        try:
            delimiter, messages = (
                sample_log(log, encoding) if log else ("", _hear(broker, asked or "#", duration))
            )
            own = Outputs("tracker").match
            messages = [
                m
                for m in messages
                if not m.topic or (not own(m.topic) and (not pattern or pattern.match(m.topic)))
            ]
            seen = look_at(messages)
            plans = plan_tracks(seen, log.name.split(".")[0] if log else "", asked)
            for plan in plans:
                plan.keys |= {key: value for key, value in given.items() if value}
                check_spelling(plan, messages, delimiter)
        except Unreadable as fault:
            if fault.setting:
                fault.problem += (
                    f"; init takes such keys as options: --{fault.setting.replace('_', '-')}"
                )
            raise
    if not plans:
        names = ", ".join(map(repr, list({path: 0 for x in seen for path in x.values})[:20]))
        found = f"only {names}" if names else "no readable message"
        raise TrackerError(f"{source} has no numbers or changing words to filter; it has {found}")
    with replacing(output) as file:
        file.write(render(plans, source, broker).encode())
    for plan in plans:
        fields = ", ".join(map(repr, plan.keys["fields"]))
        print(f"{plan.name}: {plan.model['kind']} of {fields}", file=sys.stderr)
    step = f"filter {log} -c {output}" if log else f"run {output}"
    print(f"wrote {output}; read it over, then try `tracker {step}`", file=sys.stderr)


def _check_spelling_options(unit: str | None, decimal: str | None, encoding: str | None) -> None:
    from tracker.config.track import TIME_UNITS

    if unit is not None and unit not in TIME_UNITS:
        raise TrackerError(f"--time-unit is {unit!r}; give s, ms, us or ns")
    if decimal not in (None, ".", ","):
        raise TrackerError(f"--decimal is {decimal!r}; give . or ,")
    try:
        b"a".decode(encoding or "ascii", "replace")
    except (LookupError, ValueError):
        raise TrackerError(f"--encoding {encoding!r} is unknown; name one such as cp1252") from None


def _hear(url: str | None, topic: str, duration: float) -> "list[Message]":
    from tracker.cli.listening import listen
    from tracker.config.service import Broker
    from tracker.formats.survey.sample import MAX_BYTES, MAX_MESSAGES, size_of

    try:
        broker = Broker(url=url)
    except ParameterError as error:
        raise TrackerError(f"--broker {error.problem}") from None
    messages: list[Message] = []
    size = 0

    def take(message: "Message", _: bool) -> bool:
        nonlocal size
        messages.append(message)
        size += size_of(message)
        return len(messages) < MAX_MESSAGES and size < MAX_BYTES

    start_logging()
    listen(broker, [topic], duration, take)
    if not messages:
        raise TrackerError(f"nothing came on {topic}; check it, or give a longer --duration")
    return messages
