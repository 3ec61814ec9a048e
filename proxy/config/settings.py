"""Everything that a proxy is built from."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from policies.capacity import Capacity
from policies.registry import PolicySpec
from proxy.limits import Limits
from proxy.rules.freshness import Defaults
from proxy.rules.senders import Networks
from proxy.stores.registry import StoreConfig
from proxy.upstream.settings import OriginSettings

DEFAULT_ORIGIN = "default"

Patterns = tuple[str, ...]


@dataclass(frozen=True)
class RouteSettings:
    """One route of the file, with `[defaults]` filled in. The reference explains each key."""

    name: str = "default"
    host: Patterns = ()
    path: Patterns = ()
    origin: str | None = DEFAULT_ORIGIN
    """None if its requests are refused."""
    cache: bool = True
    ignore_query: Patterns = ()
    keep_query: Patterns | None = None
    sort_query: bool = False
    ignore_cookies: Patterns = ()
    keep_cookies: Patterns | None = None
    bypass_cookies: Patterns = ()
    encodings: tuple[str, ...] = ("gzip",)
    ttl: Mapping[int, float] = field(default_factory=dict)
    force_ttl: Mapping[int, float] = field(default_factory=dict)
    drop_set_cookie: bool = False
    ignore_reload: bool = False
    stale_while_revalidate: float = 0
    request_headers: Mapping[str, str] = field(default_factory=dict)
    response_headers: Mapping[str, str] = field(default_factory=dict)
    personal_by_default: bool = False
    credential_headers: tuple[str, ...] = ()
    key_headers: tuple[str, ...] = ()
    key_cookies: Patterns = ()
    compress: bool = False
    check_access: bool = False
    credential_query: Patterns = ()
    follow_redirects: Patterns = ()
    max_page_guess: float | None = None
    proxy_requests: bool = True
    # Where these are None, the option of the same name holds.
    stale_if_error: float | None = None
    preserve_host: bool | None = None
    connect_timeout: float | None = None
    origin_timeout: float | None = None
    stream_timeout: float | None = None
    max_object_size: int | None = None


@dataclass(frozen=True)
class ProxyConfig:
    origins: Mapping[str, OriginSettings]
    oracle: str
    policy: PolicySpec
    capacity: Capacity
    budget: int
    seed: int
    name: str = "proxy"
    oracle_timeout: float = 0.02
    oracle_token: str | None = field(default=None, repr=False)
    max_query_rate: float | None = None
    describe_requests: bool = False
    allow_experiments: bool = False
    admin_token: str | None = field(default=None, repr=False)
    access_log: str | None = None
    access_log_format: str = "combined"
    admin_host: str = "localhost"
    tls_cert: str | None = None
    tls_key: str | None = None
    trusted_proxies: Networks = ()
    purge_from: Networks = ()
    purge_group: str | None = field(default=None, repr=False)
    tag_fields: tuple[str, ...] = ()
    preserve_host: bool = False
    public_scheme: str = "http"
    store: StoreConfig = field(default_factory=StoreConfig)
    defaults: Defaults = field(default_factory=Defaults)
    limits: Limits = field(default_factory=Limits)
    routes: tuple[RouteSettings, ...] = ()
    default_route: RouteSettings = field(default_factory=RouteSettings)
