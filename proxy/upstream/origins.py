"""All of the origins, by name, across reloads."""

import ssl
from collections.abc import Mapping

from policies.errors import InputError
from proxy.backlog import Backlog
from proxy.upstream.errors import Failures
from proxy.upstream.following import OtherHosts
from proxy.upstream.origin import Origin
from proxy.upstream.settings import OriginSettings


def client_context(settings: OriginSettings) -> ssl.SSLContext | None:
    """None if no server is https. Raises InputError."""
    if settings.ca is None and not any(
        url.lower().startswith("https:") for url in settings.servers
    ):
        return None
    try:
        return ssl.create_default_context(cafile=settings.ca)
    except ssl.SSLError:
        raise InputError(f"{settings.ca} holds no certificate in PEM format") from None
    except OSError as error:
        raise InputError(f"cannot read {settings.ca}: {error.strerror}") from None


class Origins:
    def __init__(self, backlog: Backlog) -> None:
        self._backlog = backlog
        self.failures = Failures()
        self.by_name: dict[str, Origin] = {}
        """Former ones too: a request that was routed before a reload may still need its origin."""
        self.current: list[Origin] = []
        self.other_hosts = OtherHosts(self.failures, backlog)

    @property
    def requests(self) -> int:
        return sum(origin.requests for origin in self.by_name.values())

    @property
    def retries(self) -> int:
        return sum(origin.retries for origin in self.by_name.values())

    def configure(
        self,
        wanted: Mapping[str, tuple[OriginSettings, ssl.SSLContext | None]],
        fixed_hosts: Mapping[str | None, bytes],
    ) -> None:
        """`fixed_hosts` has a `Host` that a route sets, by origin."""
        self.other_hosts.reset({name: settings.ca for name, (settings, _) in wanted.items()})
        for origin in self.current:
            if origin.name not in wanted:
                origin.close()
        for name, (settings, tls) in wanted.items():
            origin = self.by_name.setdefault(name, Origin(name, self.failures, self._backlog))
            origin.configure(settings, tls, fixed_hosts.get(name, b""))
        self.current = [self.by_name[name] for name in wanted]

    def close(self) -> None:
        self.other_hosts.reset({})
        for origin in self.current:
            origin.close()
