"""Which of an origin's servers is best for a request."""

from collections import OrderedDict

from policies.keys import key_of
from proxy.upstream.server import OriginServer

MAX_REMEMBERED = 4096


def eligible(servers: list[OriginServer]) -> list[OriginServer]:
    """One that fails its health checks gets nothing while another passes them."""
    return [each for each in servers if not each.health.fails_checks] or list(servers)


def least_busy(servers: list[OriginServer]) -> OriginServer:
    """Of equally good ones, the first."""
    return min(servers, key=lambda s: (s.health.fails_checks, not s.health.worth_trying, s.waiting))


class Affinity:
    """Keeps the parts of one object on one server, since another may give it another `ETag`."""

    def __init__(self) -> None:
        self._latest: OrderedDict[int, str] = OrderedDict()

    def server_for(self, target: bytes, servers: list[OriginServer]) -> OriginServer:
        """The one that last sent it, or else the same one in every run and every replica."""
        return max(servers, key=lambda each: (each.health.worth_trying, self._rank(target, each)))

    def has_moved(self, target: bytes, servers: list[OriginServer]) -> bool:
        """Whether its next part will come from another server than the last one did."""
        return not max(servers, key=lambda each: self._rank(target, each)).health.worth_trying

    def note(self, target: bytes, server: OriginServer) -> None:
        key = hash(target)
        self._latest[key] = server.name
        self._latest.move_to_end(key)
        if len(self._latest) > MAX_REMEMBERED:
            self._latest.popitem(last=False)

    def _rank(self, target: bytes, server: OriginServer) -> tuple[bool, int]:
        return server.name == self._latest.get(hash(target)), key_of(server.name.encode() + target)
