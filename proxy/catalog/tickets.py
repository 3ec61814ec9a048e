"""The fetches under way, and which of them a purge or a newer response has overtaken.

Tickets are numbered in the order in which they are taken. Of two fetches that overlap, the one that
began later is taken to have the newer response, unless its `Date` says otherwise.
"""

from itertools import count

import msgspec

from proxy.catalog.oracle_call import OracleCall
from proxy.catalog.purges import Purge
from proxy.rules.reasons import Reason
from proxy.rules.urls import object_and_slice, target_of
from proxy.rules.vary import Names
from proxy.stores.entry import Entry

MAX_ANSWERS = 256
"""Responses remembered for one target. Past that, all of its fetches so far count as overtaken."""
MAX_ANSWERS_IN_ALL = 16_384
MAX_PURGED_TAGS = 10_000
"""Likewise, for all fetches whose responses have tags."""


class _Answer(msgspec.Struct, gc=False):
    ticket: int
    arrived: int
    """A number from the tickets' own series."""
    vary: int
    date: float


class Race(msgspec.Struct):
    """What has happened to one target since the oldest of its fetches began.

    It keeps hashes of URLs, variants and validators, which may each be long.
    """

    target: bytes
    open_tickets: int = 0
    purged_at: int = 0
    overtaken_at: int = 0
    """Every ticket with a lower number is overtaken."""
    answers: int = 0
    by_variant: dict[int, _Answer] = {}
    by_url: dict[int, _Answer] = {}
    versions: dict[int, tuple[int, int]] = {}
    """For each variant of an object, whole or in slices: the latest ticket, and what it saw."""
    withdrawn_at: dict[int, int] = {}
    """For each URL that the origin has denied having: fetches before this number are outdated."""


class Ticket(msgspec.Struct, eq=False):
    """A fetch's leave to change the cache. Only the catalog reads or writes its fields."""

    url: bytes
    number: int
    race: Race
    oracle_call: OracleCall
    entry: Entry | None = None
    """Its response, once that has been counted as an access."""
    date: float = 0
    victims: list[Entry] = []
    """Entries that must go if its response is stored."""
    sharers: int = 0
    """Requests that it answered before its size was known. They are yet to be counted."""
    is_overtaken: bool = False
    """It was taken after its request was sent, and something may have happened in between."""


class Tickets:
    def __init__(self) -> None:
        self.open = self._answers = 0
        self.purges = 0
        """Those of any page so far, and the withdrawals."""
        self._numbers = count(1)
        self._races: dict[bytes, Race] = {}
        # Numbers from the tickets' series: when each tag was purged, and the last such moments.
        self._tags_purged_at: dict[int, int] = {}
        self._any_tag_purged_at = self._tags_forgotten_at = 0

    def take(self, url: bytes, oracle_call: OracleCall) -> Ticket:
        target = target_of(url)
        race = self._races.get(target) or self._races.setdefault(target, Race(target))
        race.open_tickets += 1
        self.open += 1
        return Ticket(url, next(self._numbers), race, oracle_call)

    def hand_back(self, ticket: Ticket) -> None:
        self.open -= 1
        ticket.race.open_tickets -= 1
        if not ticket.race.open_tickets:
            self._forget_answers(self._races.pop(ticket.race.target))

    def is_racing(self, url: bytes) -> bool:
        return bool(self._races) and target_of(url) in self._races

    def purged(self, purge: Purge) -> None:
        self.purges += 1
        if purge.tag:
            if not self.open or len(self._tags_purged_at) >= MAX_PURGED_TAGS:
                self._tags_purged_at, self._tags_forgotten_at = {}, self._any_tag_purged_at
            self._any_tag_purged_at = self._tags_purged_at[hash(purge.tag)] = next(self._numbers)
            return
        targets = filter(purge.covers_target, self._races) if purge.is_prefix else [purge.target]
        for target in targets:
            if (race := self._races.get(target)) is not None:
                race.purged_at = next(self._numbers)

    def answered(self, ticket: Ticket, vary: Names, variant: bytes, version: bytes) -> None:
        """The origin has answered `ticket`, which no newer response has overtaken."""
        race = ticket.race
        if race.open_tickets == 1:
            return
        self._make_room_in(race, ticket.number)
        before = len(race.by_variant) + len(race.versions)
        url, slice_number = object_and_slice(ticket.url)
        name, seen = hash(url + variant), (ticket.number, hash(version))
        race.versions[name] = max(seen, race.versions.get(name, seen))
        if slice_number is None:  # Slices of one version cannot overtake each other.
            answer = _Answer(ticket.number, next(self._numbers), hash(vary), ticket.date)
            race.by_variant[name] = answer
            if (latest := race.by_url.get(hash(url))) is None or latest.ticket < ticket.number:
                race.by_url[hash(url)] = answer
        if len(race.by_variant) + len(race.versions) > before:
            race.answers += 1
            self._answers += 1

    def withdrawn(self, url: bytes, ticket: Ticket | None) -> None:
        """`ticket`, or else a request that has just been passed on, has found no page at `url`."""
        self.purges += 1
        if (race := self._races.get(target_of(url))) is not None:
            number = next(self._numbers) if ticket is None else ticket.number
            self._make_room_in(race, number)
            if hash(url) not in race.withdrawn_at:
                race.answers += 1
                self._answers += 1
            race.withdrawn_at[hash(url)] = max(number, race.withdrawn_at.get(hash(url), 0))

    def why_void(
        self,
        ticket: Ticket,
        vary: Names,
        variant: bytes,
        tags: tuple[bytes, ...] | None = (),
        version: bytes | None = None,
    ) -> Reason | None:
        """Why a response to `ticket` must not be stored or joined. None stands for unknown."""
        race, number = ticket.race, ticket.number
        if number < race.purged_at or (
            number < self._any_tag_purged_at and self._may_be_purged(number, tags)
        ):
            return Reason.PURGED
        if number < race.overtaken_at or ticket.is_overtaken:
            return Reason.OVERTAKEN
        if not race.answers:
            return None
        url = object_and_slice(ticket.url)[0]
        if number < race.withdrawn_at.get(hash(url), 0):
            return Reason.OVERTAKEN
        later, seen = race.versions.get(hash(url + variant), (0, 0))
        if number < later and version is not None and hash(version) != seen:
            return Reason.OVERTAKEN
        latest = race.by_url.get(hash(ticket.url))
        rival = race.by_variant.get(hash(ticket.url + variant))
        if rival is None and latest is not None and latest.vary != hash(vary):
            rival = latest  # Variants on other fields would displace it.
        if rival is None or rival.ticket == number or rival.arrived < number:
            return None
        is_older = number < rival.ticket or 0 < ticket.date < rival.date
        return Reason.OVERTAKEN if is_older else None

    def _make_room_in(self, race: Race, number: int) -> None:
        if race.answers >= MAX_ANSWERS or (race.answers and self._answers >= MAX_ANSWERS_IN_ALL):
            race.overtaken_at = max(race.overtaken_at, number)
            self._forget_answers(race)

    def _forget_answers(self, race: Race) -> None:
        if race.answers:
            self._answers -= race.answers
            race.answers, race.by_variant, race.by_url = 0, {}, {}
            race.versions, race.withdrawn_at = {}, {}

    def _may_be_purged(self, number: int, tags: tuple[bytes, ...] | None) -> bool:
        purged_at, forgotten_at = self._tags_purged_at, self._tags_forgotten_at
        return tags is None or any(number < purged_at.get(hash(tag), forgotten_at) for tag in tags)
