"""What becomes of an entry that was stored under other routes, before a reload or a restart."""

from msgspec.structs import replace

from proxy.config.router import Router
from proxy.rules.compression import for_any_coding
from proxy.rules.cors import with_origin
from proxy.rules.fields import Fields
from proxy.rules.names import COOKIE
from proxy.rules.storing import terms_of, why_not_store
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
    old = entry.freshness
    terms = terms_of(
        entry.status, entry.received_fields(), route.defaults, old.born - old.clock_lead
    )
    fresh = terms.lifetime.starting(old.born, old.born, old.clock_lead)
    fresh = fresh.ending_by(old.expires).if_personal()
    vary = for_any_coding(terms.vary) if entry.original else terms.vary
    if (
        why_not_store(_ANONYMOUS, terms, fresh, old.born) is not None
        or (entry.cookie_rules and terms.refused_sources & COOKIE)
        or entry.vary not in (vary, with_origin(vary, entry.head))
        or entry.tags != terms.tags
    ):
        return None
    refused = terms.refused_traits | (entry.refused_traits if entry.redirected_to else 0)
    return replace(entry, freshness=fresh, refused_traits=refused, rules=route.rules)
