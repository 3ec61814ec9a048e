"""The files that `config init` prints."""

import ipaddress
import json
import re
import tomllib
from collections.abc import Sequence
from importlib.resources import files
from string import Template
from typing import Any
from urllib.parse import urlsplit

from parsicache.config.kinds import checked_servers
from policies.errors import InputError
from proxy.rules.sites import Site
from proxy.rules.spelling import path_readings

APPLICATIONS = ("site", "wordpress", "mediawiki", "apt", "pypi", "registry", "s3")

_SHARED_PARTS = {
    "usage": """\
# Check this file with `parsicache config check FILE`, run it with `parsicache proxy --config FILE`,
# and send SIGHUP after an edit. docs/reference.md has every key.""",
    "commented_options": """\
# listen = "0.0.0.0:8080"          # By default only this machine can connect.
# capacity = "1GiB"
# trusted_proxies = ["127.0.0.1"]  # Whatever is in front of the cache, such as nginx for TLS.""",
    "mirror_options": """\
# listen = "0.0.0.0:8080"          # By default only this machine can connect.
policy = "pooled-query:save=bytes"

# For more than memory holds, set a store, raise the capacity and remove max_object_size.
# store = "disk:///var/cache/parsicache"
capacity = "1GiB"
max_object_size = "256MiB\"""",
    "purge_from": """\
# Who may send PURGE, as a CMS does after an edit. If something on this machine forwards visitors'
# requests to the cache, list it in trusted_proxies and have it set X-Forwarded-For, or they may
# all purge.
purge_from = ["127.0.0.1", "::1"]""",
    "campaign_parameters": """[
  "utm_*", "gclid", "gbraid", "wbraid", "dclid", "gad_source", "gad_campaignid", "srsltid", "_ga",
  "_gl", "fbclid", "igshid", "msclkid", "ttclid", "twclid", "yclid", "mc_cid", "mc_eid", "_hsenc",
  "_hsmi", "mtm_*", "pk_campaign", "pk_kwd",
]""",
}


def starter_text(application: str, urls: Sequence[str]) -> str:
    """Raises InputError."""
    if application == "apt":
        parts = _repositories(urls)
    else:
        if application == "pypi":  # Clients add that themselves, and the files are beside it.
            urls = [re.sub(r"(?<!/)/simple/?$", "", url) for url in urls]
        servers = checked_servers(urls)
        parts = {
            "origin": _toml(servers[0] if len(servers) == 1 else servers),
            "preserve_host": _toml(not _is_public_site(servers[0])),
        }
    template = files(__name__).joinpath(f"{application}.toml").read_text("utf-8")
    return Template(template).substitute(_SHARED_PARTS | parts)


def site_defaults() -> dict[str, Any]:
    """What the file for a typical site drops is what is known to be safe."""
    defaults: dict[str, Any] = tomllib.loads(starter_text("site", ["http://a"]))["defaults"]
    return defaults


def _repositories(urls: Sequence[str]) -> dict[str, str]:
    """A request names its repository by host and path, and goes there with the same path."""
    servers: dict[tuple[str, str], str] = {}
    for url in urls:
        if url.startswith("unix:"):
            raise InputError(f"--origin: apt names a repository by its URL, which {url} has not")
        site = Site.of_url(url)
        host = site.authority.decode() + ":80" * (urlsplit(url).port is None)
        path = path_readings(site.base_path + b"/")[0].decode(errors="replace")
        servers.setdefault((host, path), site.root.decode())
    names = {
        url: re.sub(r"[^\w.:-]+", "-", url.removeprefix("http://").replace("://", "-"))
        for url in servers.values()
    }
    routes = []
    for host, path in sorted(servers, key=lambda each: -len(each[1])):  # The first match wins.
        start = f"[[routes]]\nhost = {_toml(host)}\norigin = {_toml(names[servers[host, path]])}\n"
        routes.append(f'{start}path = {_unchanging(path)}\nforce_ttl = {{ 200 = "30d" }}\n')
        routes.append(f"{start}path = {_toml(path + '*')}\n")
    tables = (f"[origins.{_toml(name)}]\nservers = {_toml(url)}\n" for url, name in names.items())
    (_, first_path), first_url = next(iter(servers.items()))
    return {
        "repositories": "\n".join(tables),
        "repository_routes": "\n".join(routes),
        "first_name": names[first_url],
        "first_unchanging": _unchanging(first_path),
    }


def _unchanging(path: str) -> str:
    return _toml([f"{path}*.deb", f"{path}*.udeb", f"{path}*/by-hash/*"])


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _is_public_site(url: str) -> bool:
    """An https origin with a full name is likely to answer only to that name."""
    host = urlsplit(url).hostname or ""
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return url.startswith("https:") and "." in host
    return False
