"""The demo origin: a cacheable, checkable body for any target."""

import asyncio

from aiohttp import web

from loadgen.replay.bodies import MARK, MAX_SIZE, SIZE_FIELD, body_for, digest_for, size_for

LIFETIME = 365 * 86_400


def origin_server(delay: float = 0.0) -> web.Server:
    async def serve(request: web.BaseRequest) -> web.Response:
        target = request.raw_path
        field = request.headers.get(SIZE_FIELD, "")
        asked = int(field) if field.isascii() and field.isdigit() and len(field) < 19 else None
        if target == "/healthz" and asked is None:
            return web.Response(text="ok\n", headers={"Cache-Control": "no-store"})
        if request.method not in ("GET", "HEAD"):
            raise web.HTTPMethodNotAllowed(request.method, ("GET", "HEAD"))
        if size_for(target, asked) > MAX_SIZE:
            raise web.HTTPBadRequest(text=f"size must be at most {MAX_SIZE}\n")
        if delay:
            await asyncio.sleep(delay)
        etag = f'"{digest_for(target)}"'
        headers = {"Cache-Control": f"public, max-age={LIFETIME}", "ETag": etag, MARK: "1"}
        if request.headers.get("If-None-Match") == etag:
            return web.Response(status=304, headers=headers)
        return web.Response(
            body=body_for(target, asked), headers=headers, content_type="text/plain"
        )

    return web.Server(serve, access_log=None, max_line_size=65_536)
