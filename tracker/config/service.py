"""The sections of a config that only the daemon and its clients use.

Each knows the `folder` of its file, where relative paths start.
"""

import ipaddress
import re
import ssl
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from msgspec import Struct

from tracker.config import secrets
from tracker.core import checks
from tracker.errors import ParameterError

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def reachable(self) -> "Address":
        """Where a client on this machine finds a server that listens here."""
        return self._replace(host={"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host))

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


def _listen_address(text: str) -> Address:
    found = re.fullmatch(r"(?:\[([\w:.%]+)\]|([\w.-]+)):(\d{1,5})", text, re.ASCII)
    if not found or not 0 < int(found[3]) < 65536:
        raise ParameterError("listen", 'must be a host and port, such as "127.0.0.1:1883"')
    return Address(found[1] or found[2], int(found[3]))


class Broker(Struct, frozen=True, kw_only=True):
    folder: Path = Path()
    url: str | None = None
    listen: str | None = None
    allow_anonymous: bool = False
    qos: int = 1
    prefix: str = "tracker"
    client_id: str | None = None
    username: Any = None
    password: Any = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    def __post_init__(self) -> None:
        if self.url is not None and self.listen is not None:
            raise ParameterError("listen", "is for the embedded broker; remove it or `url`")
        if self.qos not in (0, 1):
            raise ParameterError("qos", f"is {self.qos}; use 1 (at least once) or 0 (at most once)")
        if not re.fullmatch(r"[^\s+#*>$/\0][^\s+#*>\0]*(?<!/)", self.prefix):
            problem = f"is {self.prefix!r}; use topic levels with no space, wildcard or outer /"
            raise ParameterError("prefix", problem)
        secrets.check("username", self.username, secret=False)
        secrets.check("password", self.password)
        if self.password and not self.username:
            raise ParameterError("username", "is missing; a password needs one")
        exposed = not (self.address().is_loopback or self.url)
        if exposed and not (self.password or self.allow_anonymous):
            raise ParameterError(
                "listen",
                "would let anyone on the network read and publish; set `username` and `password`, "
                "or allow_anonymous = true",
            )
        for key in "ca_file", "cert_file", "key_file":
            if getattr(self, key) and self.scheme not in ("mqtts", "wss"):
                raise ParameterError(key, "is for TLS; use a `url` that starts mqtts:// or wss://")
        if self.key_file and not self.cert_file:
            raise ParameterError("cert_file", "is missing; a key needs its certificate")

    @property
    def scheme(self) -> str:
        return urlsplit(self.url).scheme if self.url else "mqtt"

    def address(self) -> Address:
        if self.url is None:
            return _listen_address(self.listen or "127.0.0.1:1883")
        if "@" in self.url:
            raise ParameterError("url", "must not hold a login; use `username` and `password`")
        try:
            url = urlsplit(self.url)
            host, port = url.hostname, url.port
            (host or "").encode("idna")
        except ValueError:
            host = None
        if not host:
            raise ParameterError("url", 'must look like "mqtt://localhost:1883"')
        scheme = checks.choice("url", url.scheme, list(_PORTS))
        return Address(host, port or _PORTS[scheme])

    def login(self) -> tuple[str | None, str | None]:
        return (
            secrets.read("broker.username", self.username, self.folder),
            secrets.read("broker.password", self.password, self.folder),
        )

    def tls(self) -> ssl.SSLContext | None:
        """The broker's certificate and name are always checked."""
        if self.scheme not in ("mqtts", "wss"):
            return None
        ca, cert, key = (
            self.folder / Path(name).expanduser() if name else None
            for name in (self.ca_file, self.cert_file, self.key_file)
        )
        blamed = "ca_file"
        try:
            context = ssl.create_default_context(cafile=ca)
            if cert:
                blamed = "cert_file" + (" or key_file" if key else "")
                context.load_cert_chain(cert, key, password="")  # It must never prompt for one.
        except OSError as error:
            problem = f"cannot be used: {error.strerror}; name a PEM file that is not encrypted"
            raise ParameterError(f"broker.{blamed}", problem) from None
        return context


class Http(Struct, frozen=True, kw_only=True):
    folder: Path = Path()
    listen: str = "127.0.0.1:9883"
    token: Any = None

    def __post_init__(self) -> None:
        self.address()
        secrets.check("token", self.token)

    def address(self) -> Address:
        return _listen_address(self.listen)

    def read_token(self) -> str | None:
        return secrets.read("http.token", self.token, self.folder)


class State(Struct, frozen=True, kw_only=True):
    folder: Path = Path()
    path: str = "tracker-state"
    save: bool = True
    sync: bool = False

    def location(self) -> Path:
        return self.folder / Path(self.path).expanduser()
