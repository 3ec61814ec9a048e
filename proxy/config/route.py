"""The settings that apply to one request. The pipeline reads them here, and nowhere else."""

from dataclasses import dataclass
from urllib.parse import urlsplit

from proxy.config.settings import ProxyConfig
from proxy.rules.fields import Fields
from proxy.rules.forwarding import Site
from proxy.rules.freshness import Defaults


@dataclass(frozen=True, slots=True)
class Route:
    site: Site
    defaults: Defaults
    max_object_size: int
    origin_timeout: float


class Router:
    """Every request has the same route."""

    def __init__(self, config: ProxyConfig) -> None:
        url, limits = urlsplit(config.origin), config.limits
        scheme, authority, base_path = (
            part.encode() for part in (url.scheme, url.netloc.lower(), url.path.rstrip("/"))
        )
        public_scheme = config.public_scheme.encode()
        site = Site(scheme, authority, base_path, config.preserve_host, public_scheme)
        self.default = Route(site, config.defaults, limits.max_object_size, limits.origin_timeout)

    def resolve(self, target: bytes, fields: Fields) -> tuple[Route, bytes]:
        """The route, and the URL under which the response is cached."""
        return self.default, self.default.site.url_key(target, fields)
