"""The sections of a config that only the daemon and its clients use."""

import re
from typing import NamedTuple
from urllib.parse import urlsplit

from msgspec import Struct

from tracker.core import checks
from tracker.errors import ParameterError

_PORTS = {"mqtt": 1883}


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def reachable(self) -> "Address":
        """Where a client on this machine finds a server that listens here."""
        return self._replace(host={"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host))


def _listen_address(text: str) -> Address:
    found = re.fullmatch(r"(?:\[([\w:.%]+)\]|([\w.-]+)):(\d{1,5})", text, re.ASCII)
    if not found or not 0 < int(found[3]) < 65536:
        raise ParameterError("listen", f'is {text!r}; write a host and port, as "127.0.0.1:1883"')
    return Address(found[1] or found[2], int(found[3]))


class Broker(Struct, frozen=True, kw_only=True):
    url: str | None = None
    listen: str | None = None
    qos: int = 1
    prefix: str = "tracker"

    def __post_init__(self) -> None:
        if self.url is not None and self.listen is not None:
            raise ParameterError("listen", "is for the embedded broker; remove it or `url`")
        if self.qos not in (0, 1):
            raise ParameterError("qos", f"is {self.qos}; use 1 (at least once) or 0 (at most once)")
        if not re.fullmatch(r"[^\s+#*>$/\0][^\s+#*>\0]*(?<!/)", self.prefix):
            problem = f"is {self.prefix!r}; use topic levels with no space, wildcard or outer /"
            raise ParameterError("prefix", problem)
        self.address()

    def address(self) -> Address:
        if self.url is None:
            return _listen_address(self.listen or "127.0.0.1:1883")
        try:
            url = urlsplit(self.url)
            host, port = url.hostname, url.port
        except ValueError:
            host = None
        if not host:
            raise ParameterError("url", 'must look like "mqtt://localhost:1883"')
        return Address(host, port or _PORTS[checks.choice("url", url.scheme, list(_PORTS))])


class Http(Struct, frozen=True, kw_only=True):
    listen: str = "127.0.0.1:9883"

    def __post_init__(self) -> None:
        self.address()

    def address(self) -> Address:
        return _listen_address(self.listen)


class State(Struct, frozen=True, kw_only=True):
    path: str = "tracker-state"
