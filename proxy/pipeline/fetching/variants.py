"""Placing a response among the variants that its URL has."""

from proxy.catalog.table import EntryTable
from proxy.pipeline.transaction import Sharing, Transaction
from proxy.rules.fields import Fields
from proxy.rules.vary import Names, variant_of, vary_names
from proxy.stores.entry import Entry


def place_among_variants(entry: Entry, asked: Transaction, table: EntryTable) -> None:
    """Make a new entry one variant of several, if it would otherwise answer for the others."""
    request, vary = asked.request.fields, entry.vary
    if variants := table.variants_of_object(entry.url):
        vary = _vary_among(variants, vary, request)
    elif asked.sharing is Sharing.WITH_ALIKE and set(vary) < set(asked.vary):
        vary = asked.vary  # The variant that it has waited for may still be arriving.
    if vary != entry.vary:
        entry.vary_on(vary, request)


def _vary_among(variants: list[Entry], vary: Names, request: Fields) -> Names:
    """What a response that names `vary` must vary on, so as to hide none of `variants`.

    Many origins leave `Vary` out of their default response (RFC 9111 §4.1). It is taken at its
    word only when no other variant names more.
    """
    for other in variants:
        if set(vary) < set(other.vary) and other.variant != variant_of(other.vary, request):
            named = set(vary_names(Fields.of_head(other.head))).intersection(other.vary)
            if not named.issubset(vary):
                return other.vary
    return vary
