"""What becomes of a redirect's `Location` on its way to the visitor."""

import re

from proxy.rules.shaping import parameter_name
from proxy.rules.sites import DEFAULT_PORTS, Site, host_and_port
from proxy.rules.spelling import host_name

_WITH_AUTHORITY = re.compile(rb"(?:(https?):)?//([^/\\?#@]++)(?!@)(.*)", re.IGNORECASE | re.DOTALL)
_NOT_RELATIVE = re.compile(rb"[A-Za-z][A-Za-z0-9+.-]*+:|[/\\]{2}")
_LOOPBACK = re.compile(rb"localhost|127\.[\d.]+|\[::1\]")
_NO_PUBLIC_NAME = re.compile(rb"[^.]*|[\d.]+|\[.*")
_LOCATION_LINE = re.compile(rb"(?<=\nlocation: )[^\r]++", re.IGNORECASE)


def public_location(location: bytes, site: Site, host: bytes, preserve_host: bool) -> bytes:
    """A redirect to the origin's own address or port would lead clients around the proxy.

    `host` is the `Host` that the origin got, if that was not its own name.
    """
    path, found = location, _WITH_AUTHORITY.fullmatch(location)
    if found and _names_origin((found[1] or b"").lower(), found[2], site, host, preserve_host):
        path = found[3] if found[3].startswith(b"/") else b"/" + found[3]
    elif _NOT_RELATIVE.match(location):
        return location
    rest = path.removeprefix(site.base_path)
    if rest != path and rest[:1] in b"/?#":
        path = b"/" + rest.removeprefix(b"/")
    elif not path.startswith(b"/"):
        return location
    # As it stands, a browser would read the start of such a path as a host.
    return b"/." + path if path[1:2] in (b"/", b"\\") else path


def with_parameters(head: bytes, parameters: list[bytes], target: bytes, host: bytes) -> bytes:
    """A redirect's head, with the parameters that its route has taken out of `target`.

    Another site does not get them. `host` is the one that the visitor has asked for.
    """
    found = _LOCATION_LINE.search(head) if parameters else None
    if found is None or not _stays_on_site(found[0], target, host):
        return head
    url, hash_mark, fragment = found[0].partition(b"#")
    path, _, query = url.partition(b"?")
    own = [each for each in query.split(b"&") if each]
    names = set(map(parameter_name, own))
    query = b"&".join(own + [each for each in parameters if parameter_name(each) not in names])
    return b"".join(
        (head[: found.start()], path, b"?", query, hash_mark, fragment, head[found.end() :])
    )


def _names_origin(
    scheme: bytes, authority: bytes, site: Site, host: bytes, preserve_host: bool
) -> bool:
    (name, port), (own_name, own_port) = host_and_port(authority), site.host_and_port
    if (port or DEFAULT_PORTS[scheme or site.scheme]) != own_port:
        return False
    is_unusual_port = own_port not in DEFAULT_PORTS.values()
    if name == own_name or (_LOOPBACK.fullmatch(name) and _LOOPBACK.fullmatch(own_name)):
        # A public name may be the site's canonical one, to which it sends visitors of its others.
        return not preserve_host or is_unusual_port or bool(_NO_PUBLIC_NAME.fullmatch(own_name))
    # Servers put their own port after the name that they were given.
    asked_name, asked_port = host_and_port(host)
    return is_unusual_port and name == asked_name and asked_port != own_port


def _stays_on_site(location: bytes, target: bytes, host: bytes) -> bool:
    """A site may also move a page to one of its subdomains, or as it is to another name."""
    if (found := _WITH_AUTHORITY.fullmatch(location)) is None:
        return not _NOT_RELATIVE.match(location)
    ours, theirs = (b"." + host_name(each).removeprefix(b"www.") for each in (host, found[2]))
    path, new_path = (each.partition(b"?")[0].rstrip(b"/") for each in (target, found[3]))
    return theirs.endswith(ours) or ours.endswith(theirs) or (path == new_path and bool(path))
