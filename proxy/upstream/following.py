"""Following an origin's redirects to the hosts that a route lists."""

import asyncio
import contextlib
import ssl
from collections import OrderedDict
from collections.abc import Mapping

from msgspec.structs import replace

from policies.keys import key_of
from proxy.backlog import Backlog
from proxy.rules import redirects
from proxy.rules.globs import Globs
from proxy.rules.sites import Site
from proxy.upstream.errors import Failures, OriginError
from proxy.upstream.exchange import OriginResponse
from proxy.upstream.origin import Origin
from proxy.upstream.server import OriginServer
from proxy.upstream.settings import Outgoing

MAX_HOSTS, MAX_IDLE_CONNECTIONS = 16, 16


class OtherHosts:
    """The servers that redirects have lately led to, with their idle connections."""

    def __init__(self, failures: Failures, backlog: Backlog) -> None:
        self._failures, self._backlog = failures, backlog
        self._servers: OrderedDict[tuple[str, Site], OriginServer] = OrderedDict()
        self._authorities: Mapping[str, str | None] = {}
        self._contexts: dict[str | None, asyncio.Future[ssl.SSLContext]] = {}

    def reset(self, authorities: Mapping[str, str | None]) -> None:
        """Each origin's own CAs, which are trusted for its redirects beside the system's."""
        self._authorities, self._contexts = authorities, {}
        while self._servers:
            self._servers.popitem()[1].close()

    async def fetch(self, origin: str, site: Site, outgoing: Outgoing) -> OriginResponse:
        """Raises OriginError."""
        tls = await self._context(origin) if site.scheme == b"https" else None
        if (server := self._servers.pop((origin, site), None)) is None:
            server = OriginServer(site.root.decode(), self._failures, self._backlog)
            server.max_idle = MAX_IDLE_CONNECTIONS
            server.use_tls(tls, None)
        self._servers[origin, site] = server
        if len(self._servers) > MAX_HOSTS:
            self._servers.popitem(last=False)[1].close()
        try:
            return await server.send(outgoing)
        except OriginError as error:
            self._failures.record(server.name, outgoing.request, error)
            raise

    async def _context(self, origin: str) -> ssl.SSLContext:
        if (file := self._authorities.get(origin)) not in self._contexts:
            self._contexts[file] = asyncio.ensure_future(asyncio.to_thread(_load_context, file))
        return await asyncio.shield(self._contexts[file])


async def follow(
    response: OriginResponse, outgoing: Outgoing, hosts: Globs, origin: Origin, others: OtherHosts
) -> OriginResponse:
    """The last response, with the redirects that were followed. Raises OriginError."""
    own = site = response.site
    target, has_left = own.base_path + outgoing.request.target, False
    followed: list[redirects.Redirect] = []
    while response.status in redirects.REDIRECT_STATUSES:
        location = response.fields.values.get(b"location")
        if not location or (found := redirects.resolved(location, site, target)) is None:
            break
        next_site, next_target = found
        is_allowed = redirects.may_follow(hosts, site, next_site)
        if not is_allowed or len(followed) == redirects.MAX_REDIRECTS:
            if followed:  # The client would resolve it against the URL that it has asked for.
                whole = next_site.root + next_target
                response.fields = response.fields.changed({b"location": whole})
            break
        response.body.close()
        followed.append((response.status, response.fields))
        site, target = next_site, next_target
        has_left = has_left or not _is_within(own, site, target)
        request = replace(outgoing.request, target=target, interim=None)
        if has_left:
            block = redirects.for_another_host(outgoing.block)
            response = await others.fetch(
                origin.name, site, Outgoing(request, b"", block, outgoing.timeouts)
            )
            response.fields, response.site = redirects.from_another_host(response.fields), own
        else:
            request.target = target.removeprefix(own.base_path)
            response = await origin.fetch(replace(outgoing, request=request))
    if followed:  # The query is often a signature, and the host one of several that are alike.
        response.redirected_to = key_of(target.partition(b"?")[0])
    response.redirects = followed
    return response


def _is_within(own: Site, site: Site, target: bytes) -> bool:
    is_same_server = (own.scheme, own.host_and_port) == (site.scheme, site.host_and_port)
    return is_same_server and target.startswith(own.base_path + b"/")


def _load_context(authorities: str | None) -> ssl.SSLContext:
    context = ssl.create_default_context()
    if authorities is not None:
        with contextlib.suppress(OSError):  # It could be read when the origin was configured.
            context.load_verify_locations(authorities)
    return context
