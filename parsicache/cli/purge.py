import asyncio
import os
from urllib.parse import quote

import aiohttp
import click
from yarl import URL

from parsicache.cli import console, options
from parsicache.cli.options import option
from policies.errors import InputError

TIMEOUT = 60


@click.command("purge")
@option(
    "--replicas",
    type=options.URL.several(),
    default="http://127.0.0.1:8081",
    help="Each replica's admin port.",
)
@option("--url", help="One target, such as /news?page=2.")
@option("--prefix", help="Every target that starts so.")
@option("--tag", multiple=True, help="Every entry with this tag, such as a Surrogate-Key.")
@option("--all", "everything", is_flag=True, help="Every entry.")
@option("--host", help="Only what this host is served; by itself, all of that.")
@option("--soft", is_flag=True, help="Mark entries stale, and keep their bodies.")
@option("--admin-token", type=options.TOKEN, help="The token that the replicas require.")
def command(
    replicas: list[str],
    url: str | None,
    prefix: str | None,
    tag: tuple[str, ...],
    everything: bool,
    host: str | None,
    soft: bool,
    admin_token: str | None,
) -> int:
    """Purge every replica. Exits 1 if one was not reached."""
    what = {"url": url, "prefix": prefix, "tag": " ".join(tag), "all": "true" * everything}
    named = sum(map(bool, what.values()))
    empty = "" in (url, prefix, host, *map(str.strip, tag))  # Such as an unset shell variable.
    if named > 1 or not (named or host) or (empty and host is not None):
        raise InputError("give one of --url, --prefix, --tag and --all, or --host")
    given = {"host": host, "soft": "true" * soft} | what
    query = "&".join(
        f"{name}={quote(os.fsencode(value), safe='')}" for name, value in given.items() if value
    )
    if not (url or prefix or "/").lower().startswith(("/", "http://", "https://")):
        raise InputError("a target starts with /, or is a whole URL")

    async def purge_all() -> list[bool]:
        headers = {"Authorization": f"Bearer {admin_token}"} if admin_token else {}
        timeout = aiohttp.ClientTimeout(total=TIMEOUT, connect=5)
        async with aiohttp.ClientSession(headers=headers, timeout=timeout) as session:
            return await asyncio.gather(*(_purge(session, each, query) for each in replicas))

    return int(not all(asyncio.run(purge_all())))


async def _purge(session: aiohttp.ClientSession, replica: str, query: str) -> bool:
    try:
        url = URL(f"{replica.rstrip('/')}/purge?{query}", encoded=True)
        async with session.post(url, allow_redirects=False) as response:
            if response.status == 400:
                raise ValueError((await response.text()).strip()[:200])
            response.raise_for_status()
            answer = await response.json()
        pending = "" if answer["confirmed"] else "; its store has yet to confirm"
        click.echo(f"{replica}: purged {int(answer['purged'])}{pending}")
        if hint := answer.get("hint"):
            console.remark(f"hint: {hint}")
    except (aiohttp.ClientError, TimeoutError, ValueError, LookupError, TypeError) as error:
        cause = getattr(error, "message", "") or str(error) or "no answer in time"
        console.remark(f"{replica}: NOT purged: {cause}")
        return False
    return True
