"""Where events come from or go to."""

import os
import re
import secrets
import string
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote, unquote

from streamhawk.errors import InputError

PASSWORD_VARIABLE = "STREAMHAWK_MQTT_PASSWORD"

_WEB_PORTS = {"ws": 80, "wss": 443, "http": 80, "https": 443}
_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "mqtt+ws": 80, "mqtt+wss": 443, "tcp": None, "udp": None}
# Greedy up to the last "@" of the word, since a password may itself hold "@" or "/".
_PASSWORD = re.compile(r"(://[^:/\s]*:)\S*@")
_URL = re.compile(r"([\w+]{0,20})://\S*")
# Where a web address keeps a token: as its user, in its query, or as a long step of its path.
_WEB_SECRET = re.compile(r"(?<=://)[^/]*(?=@)|(?<=\?)\S+|(?<=[^/]/)(?=[a-zA-Z_-]*[0-9])[\w-]{20,}")
_HOST_AND_PORT = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]*))(?::([0-9]{1,5}))?")


@dataclass(frozen=True)
class Address:
    """A parsed URL. ``path`` is a topic, a socket's file or a web path. Printing shows no credential."""

    scheme: str
    host: str = ""
    port: int = 0
    path: str = ""
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    query: str = field(default="", repr=False)

    @property
    def is_mqtt(self) -> bool:
        return self.scheme.startswith("mqtt")

    @property
    def is_web(self) -> bool:
        return self.scheme in _WEB_PORTS

    @property
    def is_secure(self) -> bool:
        return self.scheme in ("mqtts", "mqtt+wss", "wss", "https")

    @property
    def endpoint(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def url(self) -> str:
        """What to ask a web server for."""
        return f"{self.scheme}://{self.endpoint}/{self.path}{'?' * bool(self.query)}{self.query}"

    def __str__(self) -> str:
        if self.scheme == "unix":
            return f"unix://{self.path}"
        text = f"{self.scheme}://{self.endpoint}{'/' if self.path else ''}{self.path}"
        return hide_passwords(text) if self.is_web else text


def hide_passwords(text: str) -> str:
    """Mask the password of any URL, and whatever may be a token in a web address.

    >>> hide_passwords("wss://key@host/v3/0123456789abcdef0123/btc@trade?token=x")
    'wss://***@host/v3/***/btc@trade?***'
    >>> hide_passwords("cannot reach mqtt://ann:p@ss/word@broker/a")
    'cannot reach mqtt://ann:***@broker/a'
    """
    return _URL.sub(_hide, text)


def _hide(url: re.Match[str]) -> str:
    scheme = url[1].lower()
    text = url[0] if scheme in _WEB_PORTS else _PASSWORD.sub(r"\1***@", url[0])
    return text if scheme in (*_DEFAULT_PORTS, "unix") else _WEB_SECRET.sub("***", text)


def is_url(text: str) -> bool:
    return re.match(r"[A-Za-z][A-Za-z0-9+]+://", text) is not None


def parse_url(text: str) -> Address:
    """Read a URL, in which ``#`` is MQTT's wildcard and not the start of a fragment.

    >>> parse_url("mqtts://ann:secret@broker/plant/+/door/#")
    Address(scheme='mqtts', host='broker', port=8883, path='plant/+/door/#', user='ann')
    """
    scheme, _, rest = text.partition("://")
    scheme = scheme.lower()
    if scheme == "unix" and rest:
        return Address(scheme, path=rest)
    if scheme in _WEB_PORTS:
        return _parse_web(scheme, rest)
    credentials, _, rest = rest.rpartition("@")
    shown = f"{scheme}://{rest}" if is_url(text) else text.rpartition("@")[2]
    if scheme not in _DEFAULT_PORTS:
        raise InputError(
            f"{shown!r} is not an address: use mqtt[s]://HOST/TOPIC, mqtt+ws[s]://HOST/TOPIC, ws[s]://HOST/PATH, "
            "http[s]://HOST/PATH, tcp://HOST:PORT, udp://HOST:PORT or unix://PATH"
        )
    if "/" in credentials:
        raise InputError("the URL has '/' before '@': write '/' in a password as %2F, and '@' in a topic as %40")
    endpoint, _, path = rest.partition("/")
    host, port = parse_endpoint(endpoint, shown, _DEFAULT_PORTS[scheme])
    if not scheme.startswith("mqtt"):
        if path or credentials:
            raise InputError(f"{shown!r} should be just {scheme}://HOST:PORT")
        return Address(scheme, host, port)
    user, colon, password = credentials.partition(":")
    return Address(scheme, host, port, unquote(path), unquote(user) or None, unquote(password) if colon else None)


def _parse_web(scheme: str, rest: str) -> Address:
    place, _, query = rest.partition("#")[0].partition("?")
    authority, _, path = place.partition("/")
    credentials, _, endpoint = authority.rpartition("@")
    if endpoint.partition(":")[0] == "" or not _HOST_AND_PORT.fullmatch(endpoint):
        raise InputError(
            f"the {scheme}:// address needs a host, as in {scheme}://HOST/PATH. Write '/' in a password as %2F"
        )
    host, port = parse_endpoint(endpoint, f"{scheme}://{endpoint}", _WEB_PORTS[scheme])
    user, colon, password = map(unquote, credentials.partition(":"))
    path, query = (quote(text, safe=string.punctuation) for text in (path, query))
    return Address(scheme, host, port, path, user or None, password if colon else None, query)


def parse_endpoint(text: str, shown: str, default_port: int | None = None) -> tuple[str, int]:
    """Read ``HOST:PORT``. No host means this machine alone."""
    match = _HOST_AND_PORT.fullmatch(text)
    port = (int(match[3]) if match[3] else default_port) if match else None
    if not match or port is None or port > 65535:
        raise InputError(f"{shown!r} needs a host and a port up to 65535, such as 127.0.0.1:9000")
    host = match[1] or match[2] or "127.0.0.1"
    try:
        host.encode("idna")
    except UnicodeError:
        raise InputError(f"{host!r} is not a host name") from None
    return host, port


def check_topic(address: Address, *, wildcards: bool) -> None:
    """Refuse a topic that no broker would take."""
    topic, levels = address.path, address.path.split("/")
    if not topic:
        raise InputError(f"{address} names no topic: add one, such as {address}/events{'/#' * wildcards}")
    if not topic.isprintable() or len(topic.encode()) > 10_000:
        raise InputError(f"the topic {topic[:80]!r} is too long or holds a control character")
    if not wildcards and ("+" in topic or "#" in topic):
        raise InputError(f"cannot publish to {topic!r}: the wildcards + and # are for subscribing")
    if "#" in levels[:-1] or any(len(level) > 1 and ("+" in level or "#" in level) for level in levels):
        raise InputError(f"the topic {topic!r} is not valid: + and # must fill a level, and # must come last")


def new_client_id() -> str:
    """22 letters and digits: every broker must accept up to 23."""
    return f"streamhawk{secrets.token_hex(6)}"


@dataclass(frozen=True, kw_only=True)
class ConnectOptions:
    """How to connect to a broker or a web server. Each field is the command-line flag of the same name."""

    username: str | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    mqtt_version: str = "auto"
    qos: int = 1
    client_id: str | None = None
    ws_path: str = "/mqtt"
    header_file: Path | None = None
    send: Sequence[str] = field(default=(), repr=False)

    def credentials(self, address: Address) -> tuple[str | None, str | None]:
        """The user name and password for a broker. Those in the URL come first."""
        user = address.user or self.username
        if address.password is not None:
            return user, address.password
        if self.password_file is None:
            return user, os.environ.get(PASSWORD_VARIABLE) if user else None
        try:
            return user, self.password_file.read_text(encoding="utf-8-sig").rstrip("\r\n")
        except OSError as error:
            raise InputError(f"cannot read --password-file {self.password_file}: {error.strerror}") from None
        except UnicodeError:
            raise InputError(f"--password-file {self.password_file} is not UTF-8 text") from None
