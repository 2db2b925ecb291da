"""Messages, and the decoding of their payloads."""

import re
from typing import Any, NamedTuple

import msgpack
import msgspec
import numpy as np

MAX_PAYLOAD_BYTES = 1 << 20
MAX_ARRAY_LENGTH = 10_000
MAX_DEPTH = 32  # of objects and arrays

_decode_json = msgspec.json.Decoder().decode
_MSGPACK_OPENERS = {bytes([x]) for x in [*range(0x80, 0xA0), *range(0xDC, 0xE0)]}  # maps and arrays
# C and Arduino code print these where JSON has no word. Strings are matched so as to skip them.
_NOT_FINITE = re.compile(r'("(?:[^"\\]|\\.)*+"?)|-?\b(?:nan|inf(?:inity)?|ovf)\b', re.IGNORECASE)
_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"?', re.DOTALL)
_BRACKET_STEPS = bytes.maketrans(b"{[]}", b"\x01\x01\xff\xff")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"{[]}"))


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
    if payload[:1] in _MSGPACK_OPENERS:
        return _decode_msgpack(payload)
    if payload.count(b"{") + payload.count(b"[") > MAX_DEPTH and _json_too_deep(payload):
        raise _too_deep()
    try:
        return _decode_json(payload)
    except (ValueError, RecursionError):
        pass
    if not payload.strip():
        raise Unusable("empty", "the payload is empty")
    try:
        text = payload.decode("utf-8-sig").strip()
        if text.startswith(("{", "[")):
            return _decode_json(_NOT_FINITE.sub(_or_null, text))
    except (ValueError, RecursionError) as error:
        raise Unusable("malformed", f"cannot decode {brief(payload)}: {error}") from None
    if not text.isprintable():
        raise Unusable("malformed", f"{brief(payload)} is not JSON, MessagePack or a bare value")
    return text


def _decode_msgpack(payload: bytes) -> Any:
    limits = {"max_array_len": MAX_ARRAY_LENGTH, "max_map_len": MAX_ARRAY_LENGTH}
    try:
        value = msgpack.unpackb(payload, strict_map_key=False, timestamp=1, **limits)
    except msgpack.StackError:
        raise _too_deep() from None
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        if "exceeds max_array_len" in str(error):
            raise too_long() from None
        raise Unusable("malformed", f"cannot decode {brief(payload)}: {error}") from None
    level = [value]
    for _ in range(MAX_DEPTH):
        inner = (part.values() if type(part) is dict else part for part in level)
        if not (level := [x for part in inner for x in part if type(x) in (dict, list)]):
            return value
    raise _too_deep()


def _json_too_deep(payload: bytes) -> bool:
    """Brackets inside strings do not count, but taking strings out is slow and seldom needed."""

    def depth(text: bytes) -> int:
        brackets = np.frombuffer(text.translate(_BRACKET_STEPS, _NOT_BRACKETS), np.int8)
        return int(brackets.cumsum().max(initial=0))

    return depth(payload) > MAX_DEPTH and depth(_STRING.sub(b"", payload)) > MAX_DEPTH


def _too_deep() -> Unusable:
    return Unusable("too_deep", f"the payload nests more than {MAX_DEPTH} deep")


def too_long() -> Unusable:
    return Unusable("array_too_long", f"the array has over {MAX_ARRAY_LENGTH} items")


def _or_null(found: re.Match[str]) -> str:
    return found[1] or "null"


def brief(value: object) -> str:
    """A value as it may be shown in a log: quoted, escaped and short."""
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "an array"
    if isinstance(value, int) and value.bit_length() > 128:  # Python refuses to print a huge one.
        return "a huge number"
    shown = repr(value[:80] if isinstance(value, str | bytes) else value)
    return shown if len(shown) <= 60 else shown[:59] + "…"
