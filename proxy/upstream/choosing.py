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
        path = target.partition(b"?")[0]
        latest = self._latest.get(hash(path))
        return max(
            servers,
            key=lambda s: (s.health.worth_trying, s.name == latest, key_of(s.name.encode() + path)),
        )

    def note(self, target: bytes, server: OriginServer) -> None:
        key = hash(target.partition(b"?")[0])
        self._latest[key] = server.name
        self._latest.move_to_end(key)
        if len(self._latest) > MAX_REMEMBERED:
            self._latest.popitem(last=False)
