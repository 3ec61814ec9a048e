"""Opening the sockets that a service listens on."""

import contextlib
import errno
import logging
import os
import socket
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path

from parsicache.values import Address, Listen
from policies.errors import InputError

log = logging.getLogger(__name__)

_BACKLOG = 1024


def listen(address: Address, flag: str, both_families: bool = False) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server(
            (address.host, address.port),
            family=family,
            backlog=_BACKLOG,
            dualstack_ipv6=both_families,
        )
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "unknown host"
        if error.errno == errno.EADDRINUSE:
            cause = "the port is already in use"
        raise InputError(f"cannot listen on {address}: {cause}; choose another {flag}") from error


@contextlib.contextmanager
def listening_on(addresses: Sequence[Listen]) -> Iterator[list[socket.socket]]:
    """A socket for each. The files of unix sockets are removed at the end."""
    places = [each.place for each in addresses]
    ipv4_ports = {p.port for p in places if isinstance(p, Address) and ":" not in p.host} - {0}
    with contextlib.ExitStack() as stack:
        sockets = []
        for place in places:
            if isinstance(place, str):
                sockets.append(stack.enter_context(_unix_socket(Path(place))))
            elif place.host == "::" and place.port not in ipv4_ports:
                sockets.append(stack.enter_context(_on_both_families(place)))
            else:
                sockets.append(stack.enter_context(listen(place, "--listen")))
        yield sockets


def url_of(listener: socket.socket, tls: bool = False) -> str:
    if listener.family == socket.AF_UNIX:
        return f"unix://{listener.getsockname()}"
    return f"{'https' if tls else 'http'}://{Address(*listener.getsockname()[:2])}"


def _on_both_families(address: Address) -> socket.socket:
    with contextlib.suppress(InputError, ValueError):
        return listen(address, "--listen", both_families=True)
    listener = listen(address, "--listen")
    log.warning("%s takes IPv6 only, since the port cannot be had for IPv4", address)
    return listener


@contextlib.contextmanager
def _unix_socket(path: Path) -> Iterator[socket.socket]:
    """Anybody who can reach its directory may connect, as with nginx."""
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            if _is_abandoned(path):
                path.unlink()
            listener.bind(str(path))
            path.chmod(0o666)
            listener.listen(_BACKLOG)
        except OSError as error:
            cause = "it is already in use" if error.errno == errno.EADDRINUSE else error.strerror
            text = f"cannot listen on {path}: {cause or error}; choose another --listen"
            raise InputError(text) from None
        try:
            yield listener
        finally:
            listener.close()
            with contextlib.suppress(OSError):
                if _is_abandoned(path):  # A successor may have taken the name meanwhile.
                    path.unlink()


def _is_abandoned(path: Path) -> bool:
    if not (path.exists() and stat.S_ISSOCK(path.stat().st_mode)):
        return False
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        return probe.connect_ex(str(path)) == errno.ECONNREFUSED
