"""Everything that a proxy is built from."""

from dataclasses import dataclass, field

from policies.capacity import Capacity
from policies.registry import PolicySpec
from proxy.limits import Limits
from proxy.rules.freshness import Defaults
from proxy.stores.registry import StoreConfig


@dataclass(frozen=True)
class ProxyConfig:
    origin: str
    oracle: str
    policy: PolicySpec
    capacity: Capacity
    budget: int
    seed: int
    name: str = "proxy"
    oracle_timeout: float = 0.02
    oracle_token: str | None = field(default=None, repr=False)
    max_query_rate: float | None = None
    admin_token: str | None = field(default=None, repr=False)
    origin_ca: str | None = None
    access_log: str | None = None
    preserve_host: bool = False
    public_scheme: str = "http"
    store: StoreConfig = field(default_factory=StoreConfig)
    defaults: Defaults = field(default_factory=Defaults)
    limits: Limits = field(default_factory=Limits)
