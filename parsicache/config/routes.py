"""The file's routes, with the defaults filled in, and the checks that span several keys."""

from collections.abc import Collection
from itertools import product

from parsicache.config.file import ConfigFile, Table, route_label
from parsicache.config.kinds import did_you_mean
from proxy.config.route import host_globs, path_globs
from proxy.config.settings import DEFAULT_ORIGIN, RouteSettings

_FIELD_TABLES = ("request_headers", "response_headers")


def resolve_routes(
    file: ConfigFile, defaults: Table, origins: Collection[str]
) -> tuple[tuple[RouteSettings, ...], RouteSettings]:
    """The routes, and the settings for requests that match none. Raises InputError."""
    only = next(iter(origins)) if len(origins) == 1 else None
    has_origin = "origin" in defaults  # As None, it refuses requests on purpose.
    defaults = {"origin": DEFAULT_ORIGIN if DEFAULT_ORIGIN in origins else only} | defaults
    if defaults["origin"] is not None or not file.routes:
        _check_origin(file, "defaults", defaults["origin"], origins)
    _check_credentials(file, "defaults", defaults)
    routes: list[RouteSettings] = []
    for index, own in enumerate(file.routes):
        label = route_label(index)
        merged = _merged(defaults, {"name": label, **own})
        if merged["origin"] is not None or not (has_origin or "origin" in own):
            _check_origin(file, label, merged["origin"], origins)
        _check_credentials(file, label, merged)
        routes.append(RouteSettings(**merged))
    _check_reachable(file, routes)
    return tuple(routes), RouteSettings(**defaults)


def _merged(defaults: Table, own: Table) -> Table:
    merged = defaults | own
    for what in ("query", "cookies"):
        if f"keep_{what}" in own:  # What a route keeps by name, the defaults do not take from it.
            merged[f"ignore_{what}"] = own.get(f"ignore_{what}", ())
    for key in ("bypass_cookies", "credential_headers"):
        if own.get(key):  # One more name to avoid must not let the logins through.
            merged[key] = tuple(dict.fromkeys((*defaults.get(key, ()), *own[key])))
    for key in _FIELD_TABLES:
        fields = [*defaults.get(key, {}).items(), *own.get(key, {}).items()]
        merged[key] = dict({name.lower(): (name, value) for name, value in fields}.values())
    return merged


def _check_origin(file: ConfigFile, place: str, name: str | None, known: Collection[str]) -> None:
    listed = ", ".join(known)
    if name is None:
        raise file.error(place, f"it names no `origin`; give one of {listed}")
    if name not in known:
        advice = did_you_mean(name, known) or f"; the origins are {listed}"
        raise file.error(f"{place}.origin", f"no origin is named `{name}`{advice}")


def _check_credentials(file: ConfigFile, place: str, route: Table) -> None:
    if route.get("credential_query") and not route.get("check_access"):
        cause = "it needs `check_access = true`, or anybody could have what one visitor has fetched"
        raise file.error(f"{place}.credential_query", cause)
    if route.get("check_access"):
        fixed = {name.lower() for name in route.get("request_headers", ())}
        if "authorization" in fixed:
            cause = "the origin cannot check a visitor while `request_headers` sets Authorization"
            raise file.error(f"{place}.check_access", cause)


def _check_reachable(file: ConfigFile, routes: list[RouteSettings]) -> None:
    # Every path starts with a slash, so `/*` is as wide as `*`.
    globs = [(host_globs(r.host), path_globs(() if "/*" in r.path else r.path)) for r in routes]
    for index, (hosts, paths) in enumerate(globs):
        winners = set()
        for host, path in product(hosts.patterns, paths.patterns):
            earlier = enumerate(globs[:index])
            winner = next(
                (n for n, (h, p) in earlier if p.includes(path) and h.includes(host)), None
            )
            winners.add(winner)
            if winner is None:
                break
        if None not in winners:
            names = " and ".join(sorted(route_label(n) for n in winners if n is not None))
            key = "path" if routes[index].path or not routes[index].host else "host"
            raise file.error(
                f"{route_label(index)}.{key}",
                f"it can never match: all of its requests go to {names}, since the first route "
                "that matches wins; move it up",
            )
