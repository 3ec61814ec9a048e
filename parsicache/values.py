"""The notations of option values: durations, sizes, addresses and URLs."""

import ipaddress
import re
from dataclasses import dataclass
from urllib.parse import urlsplit

from policies.capacity import parse_size
from policies.errors import InputError

_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
_HOST = re.compile(
    r"\[?(?:|(?:[\w-]{1,63}\.)*[\w-]{1,63}\.?|(?:[\dA-Fa-f]*:){2}[\dA-Fa-f:.]*(?:%[\w.-]+)?)\]?",
    re.ASCII,
)


def duration(text: str) -> float:
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?)\s*([a-z]*)", text.strip(), re.ASCII)
    if match is None or (match[2] not in _SECONDS and (match[2] or float(match[1]))):
        raise InputError(f"{text!r} is not a duration with a unit, such as 20ms, 5s or 1h")
    return float(match[1]) * _SECONDS.get(match[2], 0)


def timeout(text: str) -> float:
    if not (seconds := duration(text)):
        raise InputError("a timeout must be longer than 0")
    return seconds


def size(text: str) -> int:
    if not (found := parse_size(text)):
        raise InputError(f"{text!r} is not a size above 0 with a unit, such as 16MiB")
    return found


def size_or_zero(text: str) -> int:
    return 0 if text.strip() == "0" or parse_size(text) == 0 else size(text)


def positive(text: str) -> float:
    try:
        if 0 < float(text) < float("inf"):
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{text!r} is not a number above 0")


def name(text: str) -> str:
    if not re.fullmatch(r"[\w.:-]{1,128}", text, re.ASCII):
        raise InputError("a name has up to 128 letters, digits and _ . : -")
    return text


def token(text: str) -> str:
    if not re.fullmatch(r"[!-~]*", text):
        raise InputError("a token is printable ASCII without spaces")
    return text


def http_url(text: str) -> str:
    if "@" in text:
        raise InputError("credentials do not belong in this URL")
    try:
        url = urlsplit(text)
        valid = url.scheme in ("http", "https") and url.hostname and url.port != 0
    except ValueError:
        valid = False
    if not valid or not re.fullmatch(r"[!-~]+", text) or "?" in text or "#" in text:
        raise InputError(f"{text!r} is not a URL such as http://127.0.0.1:8080")
    return text


def server_url(text: str) -> str:
    """One server of an origin."""
    if not text.startswith("unix:"):
        return http_url(text)
    if not re.fullmatch(r"unix:///[^\x00-\x20?#]+", text):
        raise InputError(f"{text!r} is not a socket's URL such as unix:///run/app.sock")
    return text


def network(text: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
    try:
        return ipaddress.ip_network(text.strip(), strict=False)
    except ValueError:
        raise InputError(f"{text!r} is not an address, or a network such as 10.0.0.0/8") from None


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        host, _, port = text.strip().rpartition(":")
        if (
            not re.fullmatch(r"\d{1,5}", port, re.ASCII)
            or int(port) > 65_535
            or not _HOST.fullmatch(host)
        ):
            raise InputError(f"{text!r} is not an address such as 127.0.0.1:8080")
        return cls(host.strip("[]") or "127.0.0.1", int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Listen:
    """One address of the data port."""

    place: Address | str
    """A text is the path of a unix socket."""
    tls: bool | None = None
    """None if it has no scheme."""
    proxy_protocol: bool = False

    @classmethod
    def parse(cls, text: str) -> "Listen":
        found = re.fullmatch(r"(?:(proxy\+)?(https?|unix)://)?(.+)", text.strip())
        try:
            if found and found[2] == "unix" and found[3].startswith("/"):
                return cls(found[3], False, bool(found[1]))
            if found and found[2] != "unix":
                address = Address.parse(found[3].removesuffix("/") if found[2] else found[3])
                return cls(address, found[2] == "https" if found[2] else None, bool(found[1]))
        except InputError:
            pass
        raise InputError(
            f"{text!r} is not an address such as 127.0.0.1:8080, https://[::]:443, "
            "proxy+http://10.0.0.5:80 or unix:///run/cache.sock"
        )


def field_name(text: str) -> str:
    if not re.fullmatch(r"[!#$%&'+.^_`|~0-9A-Za-z-]{1,128}", text := text.strip()):
        raise InputError(f"{text!r} is not the name of a field")
    return text
