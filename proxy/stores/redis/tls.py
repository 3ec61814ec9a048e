"""One TLS context for all connections to Redis.

Left to itself, the library may build one for each connection. Each would load the system's
certificate authorities on the event loop, and keep a copy of them.
"""

import contextlib
import logging
import os
import ssl
from typing import Any

from redis.asyncio.connection import SSLConnection

from policies.errors import InputError

log = logging.getLogger(__name__)

_FILES = ("ssl_ca_certs", "ssl_ca_path", "ssl_certfile", "ssl_keyfile")


class SharedTls:
    def __init__(self, settings: dict[str, Any]) -> None:
        """`settings` are those of the URL. Raises InputError."""
        # With no password at all, OpenSSL would ask for that of an encrypted key on the terminal.
        self._options: dict[str, Any] = {"ssl_password": ""}
        self._options |= {name: each for name, each in settings.items() if name.startswith("ssl_")}
        if "ssl_min_version" in self._options:  # redis 8.0 leaves it as text.
            self._options["ssl_min_version"] = int(self._options["ssl_min_version"])
        self._loaded = self._file_times()
        self._shared = shared = _load(self._options)

        class Connection(SSLConnection):
            def __init__(self, **settings: Any) -> None:
                super().__init__(**settings)
                self.ssl_context = shared

        self.connection_class = Connection

    def refresh(self) -> None:
        """If a certificate has been renewed on disk, later connections use the new one."""
        if (times := self._file_times()) != self._loaded:
            self._loaded = times
            try:
                self._shared.context = _load(self._options).context
            except InputError as error:
                log.warning("keeping the former certificates for Redis: %s", error)

    def _file_times(self) -> dict[str, int]:
        times = {}
        for name in self._options.keys() & _FILES:
            with contextlib.suppress(OSError, ValueError):
                times[name] = os.stat(self._options[name]).st_ctime_ns
        return times


def _load(options: dict[str, Any]) -> Any:
    """The library's own holder of a context, so that each option means what it does there."""
    _check_files(options)
    holder = SSLConnection(**options).ssl_context
    try:
        holder.get()
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(f"--store has an ssl_* option that cannot be used: {error}") from None
    return holder


def _check_files(options: dict[str, Any]) -> None:
    """OpenSSL's errors do not say which file is at fault."""
    authorities, directory, certificate, key = map(options.get, _FILES)
    for path in filter(None, (authorities, certificate, key)):
        try:
            open(path, "rb").close()
        except OSError as error:
            raise InputError(f"--store: cannot read {path}: {error.strerror}") from None
    if directory and not os.path.isdir(directory):
        raise InputError(f"--store: ssl_ca_path must be a directory, and {directory} is none")
    if key and not certificate:
        raise InputError("--store: ssl_keyfile needs ssl_certfile")
    trial = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        if authorities:
            trial.load_verify_locations(authorities)
    except OSError:
        raise InputError(f"--store: {authorities} holds no certificate in PEM format") from None
    try:
        if certificate:
            trial.load_cert_chain(certificate, key, options["ssl_password"])
    except OSError:
        files = f"{certificate} and {key}" if key else certificate
        raise InputError(
            f"--store: {files} must hold a certificate and its key, in PEM format; "
            "an encrypted key needs its ssl_password"
        ) from None
