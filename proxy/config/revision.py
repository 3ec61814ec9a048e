"""What becomes of an entry that was stored under other routes, before a reload or a restart."""

from msgspec.structs import replace

from proxy.config.router import Router
from proxy.rules.fields import Fields
from proxy.rules.freshness import freshness
from proxy.rules.names import COOKIE
from proxy.rules.storing import refused_traits, why_not_store
from proxy.rules.vary import vary_names
from proxy.stores.entry import Entry

_ANONYMOUS = Fields.of_lines([])


def revised(router: Router, entry: Entry) -> Entry | None:
    """None if the routes forbid it. They may shorten its lifetime, but never lengthen it."""
    route = router.route_of(entry.url)
    if route is None:
        return None
    if entry.preserved_host is None:  # An earlier release stored it, presumably with this setting.
        entry.preserved_host = route.preserve_host
    if route.rules == entry.rules:
        return entry
    if (
        entry.size > route.max_object_size
        or entry.whole_size > route.max_sliced_size
        or entry.cookie_rules not in (0, route.cookie_rules)
        or entry.preserved_host != route.preserve_host
        or (entry.set_cookie_dropped and not route.drop_set_cookie)
    ):
        return None
    fields, old = Fields.of_head(entry.head), entry.freshness
    fresh = freshness(entry.status, fields, old.born, old.born, route.defaults, old.clock_lead)
    fresh = fresh.ending_by(old.expires).if_personal()
    refused = refused_traits(fields, fresh)
    reason = why_not_store(_ANONYMOUS, entry.status, fields, fresh, old.born)
    if (
        reason is not None
        or (entry.cookie_rules and refused & COOKIE)
        or vary_names(fields) != entry.vary
    ):
        return None
    return replace(entry, freshness=fresh, refused_traits=refused, rules=route.rules)
