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
@option("--all", "everything", is_flag=True, help="Every entry.")
@option("--admin-token", type=options.TOKEN, help="The token that the replicas require.")
def command(
    replicas: list[str],
    url: str | None,
    prefix: str | None,
    everything: bool,
    admin_token: str | None,
) -> int:
    """Purge every replica. Exits 1 if one was not reached."""
    given = {"url": url, "prefix": prefix, "all": "true" if everything else None}
    queries = [
        f"{name}={quote(os.fsencode(value), safe='')}" for name, value in given.items() if value
    ]
    if len(queries) != 1:
        raise InputError("give one of --url, --prefix and --all")
    if not (url or prefix or "/").lower().startswith(("/", "http://", "https://")):
        raise InputError("a target starts with /, or is a whole URL")

    async def purge_all() -> list[bool]:
        headers = {"Authorization": f"Bearer {admin_token}"} if admin_token else {}
        timeout = aiohttp.ClientTimeout(total=TIMEOUT, connect=5)
        async with aiohttp.ClientSession(headers=headers, timeout=timeout) as session:
            return await asyncio.gather(*(_purge(session, each, queries[0]) for each in replicas))

    return int(not all(asyncio.run(purge_all())))


async def _purge(session: aiohttp.ClientSession, replica: str, query: str) -> bool:
    try:
        url = URL(f"{replica.rstrip('/')}/purge?{query}", encoded=True)
        async with session.post(url, raise_for_status=True, allow_redirects=False) as response:
            answer = await response.json()
        pending = "" if answer["confirmed"] else "; its Redis has yet to confirm"
        click.echo(f"{replica}: purged {int(answer['purged'])}{pending}")
    except (aiohttp.ClientError, TimeoutError, ValueError, LookupError, TypeError) as error:
        cause = getattr(error, "message", "") or str(error) or "no answer in time"
        console.remark(f"{replica}: NOT purged: {cause}")
        return False
    return True
