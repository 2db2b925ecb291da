"""Messages, and the decoding of their payloads."""

import re
from typing import Any, NamedTuple

import msgpack
import msgspec

MAX_PAYLOAD_BYTES = 1 << 20

_decode_json = msgspec.json.Decoder().decode
_MSGPACK_OPENERS = frozenset([*range(0x80, 0xA0), *range(0xDC, 0xE0)])  # maps and arrays
# C and Arduino code print these where JSON has no word. Strings are matched so as to skip them.
_NOT_FINITE = re.compile(r'("(?:[^"\\]|\\.)*+"?)|-?\b(?:nan|inf(?:inity)?|ovf)\b', re.IGNORECASE)


class Unusable(Exception):
    """Why a message cannot be used: a `reason` to count it by, and a `detail` for people."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(reason, detail)
        self.reason, self.detail = reason, detail


class Message(NamedTuple):
    """One MQTT message, or one row of a log."""

    body: Any  # the payload as bytes; or else already decoded; or Unusable
    topic: str | None = None
    arrival: float = float("nan")  # Unix seconds
    line: int = 0  # in the log


def decode(payload: bytes) -> Any:
    """A dict, a list, or a bare number or word. Raises Unusable."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise Unusable("too_large", f"the payload is over {MAX_PAYLOAD_BYTES} bytes")
    try:
        return _decode_json(payload)
    except (ValueError, RecursionError):
        pass
    if not payload.strip():
        raise Unusable("empty", "the payload is empty")
    try:
        if payload[0] in _MSGPACK_OPENERS:
            return msgpack.unpackb(payload, strict_map_key=False, timestamp=1)
        text = payload.decode("utf-8-sig").strip()
        if text.startswith(("{", "[")):
            return _decode_json(_NOT_FINITE.sub(_or_null, text))
    except (ValueError, TypeError, RecursionError, msgpack.UnpackException) as error:
        raise Unusable("malformed", f"cannot decode {brief(payload)}: {error}") from None
    if not text.isprintable():
        raise Unusable("malformed", f"{brief(payload)} is not JSON, MessagePack or a bare value")
    return text


def _or_null(found: re.Match[str]) -> str:
    return found[1] or "null"


def brief(value: object) -> str:
    """A value as it may be shown in a log: quoted, escaped and short."""
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "an array"
    shown = repr(value[:80] if isinstance(value, str | bytes) else value)
    return shown if len(shown) <= 60 else shown[:59] + "…"
