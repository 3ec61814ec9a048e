"""The oracle's HTTP service: the feed, `/metrics`, `/stats` and `/healthz`."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator

import msgspec
from aiohttp import WSCloseCode, WSMsgType, web

from oracle_service import wire
from oracle_service.metrics import ORACLE_METRICS
from oracle_service.models import Models, OracleConfig
from oracle_service.replying import Replier
from oracle_service.session import Session
from oracle_service.telemetry import guard, healthz, metrics_route
from policies import kernels

log = logging.getLogger(__name__)

MAX_SESSIONS = 64
HEARTBEAT = 20.0
"""So that a proxy whose host has died does not keep its name from its successor."""
SAVE_INTERVAL = 30.0
SCORING_DELAY = 0.1
SCORING_STEP, COMPILED_SCORING_STEP = 128, 1024
"""Accesses that take a millisecond or two to score."""


class Oracle:
    def __init__(self, config: OracleConfig) -> None:
        self._config = config
        self.sessions: dict[str, Session] = {}
        self._sockets: set[web.WebSocketResponse] = set()
        self._scoring: asyncio.Task[None] | None = None
        self._scoring_step = COMPILED_SCORING_STEP if kernels.in_use() else SCORING_STEP
        self._models = Models(config)
        self._joining = asyncio.Lock()

    def app(self) -> web.Application:
        app = web.Application(middlewares=[guard(lambda: self._config.token)])
        app.router.add_get(wire.PATH, self._feed)
        app.router.add_get("/healthz", healthz)
        app.router.add_get("/stats", self._stats)
        app.router.add_get("/metrics", metrics_route(ORACLE_METRICS, self._sources, self._settle))
        app.on_shutdown.append(self._shut_down)
        app.cleanup_ctx.append(self._saving)
        return app

    def _sources(self) -> list[tuple[dict[str, str], Session]]:
        return [({"proxy": name}, session) for name, session in self.sessions.items()]

    async def _stats(self, request: web.Request) -> web.Response:
        await self._settle()
        proxies = {
            name: {metric.short_name: metric.as_json(session) for metric in ORACLE_METRICS}
            | {
                "predictor": session.spec.text,
                "model_fault": session.runner.faults.latest,
                "model_fault_is_recent": session.runner.faults.is_recent,
                "model_busy_seconds": session.runner.busy_seconds,
                "curves": session.scoreboard.curves,
                "compared_curve": session.comparison.curve,
                "start_cause": session.comparison.cause,
            }
            for name, session in self.sessions.items()
        }
        latest = next((s.hello.policy for s in reversed(self.sessions.values())), "")
        predictor = self._models.spec_for(latest)
        clairvoyant = predictor.factory.clairvoyant
        return web.json_response(
            {"predictor": predictor.text, "clairvoyant": clairvoyant, "proxies": proxies}
        )

    async def _feed(self, request: web.Request) -> web.StreamResponse:
        socket = web.WebSocketResponse(
            max_msg_size=wire.MAX_MESSAGE, compress=False, timeout=1, heartbeat=HEARTBEAT
        )
        await socket.prepare(request)
        self._sockets.add(socket)
        try:
            messages = _binary_messages(socket)
            if (greeting := await anext(messages, None)) is not None:
                await self._converse(wire.decode_hello(greeting), messages, socket)
        except (msgspec.DecodeError, ValueError) as error:
            log.warning("closing a feed: %s", error)
            await socket.close(code=WSCloseCode.POLICY_VIOLATION, message=str(error).encode()[:120])
        except ConnectionError:
            pass
        finally:
            self._sockets.discard(socket)
        return socket

    async def _converse(
        self, hello: wire.Hello, messages: AsyncIterator[bytes], socket: web.WebSocketResponse
    ) -> None:
        async with self._joining:
            session = await self._session_for(hello)
        session.connections += 1
        replier = Replier(socket, may_defer=hello.is_current)
        try:
            async for message in messages:
                answers = session.serve(wire.decode_batches(message))
                await replier.send(answers, session.needs_start)
                if self._scoring is None or self._scoring.done():
                    self._scoring = asyncio.create_task(self._score(SCORING_DELAY))
        finally:
            session.connections -= 1
            await replier.close()

    async def _session_for(self, hello: wire.Hello) -> Session:
        known = self.sessions.get(hello.instance)
        if known is not None and known.hello == hello:
            return known
        if known is not None and known.connections:
            raise ValueError(f"another proxy is named {hello.instance!r}; give each its own --name")
        self._keep_models()
        if known is None and len(self.sessions) >= MAX_SESSIONS:
            known = next((each for each in self.sessions.values() if not each.connections), None)
            if known is None:
                raise ValueError(f"an oracle serves at most {MAX_SESSIONS} proxies")
        if known is not None:
            self._models.release(self.sessions.pop(known.hello.instance).runner)
        spec, seed = self._models.spec_for(hello.policy), self._models.seed_for(hello)
        if self._config.predictor is None:
            log.info(
                "proxy %r runs %r, so it gets predictor %s", hello.instance, hello.policy, spec.text
            )
        runner = await self._models.runner_for(hello)
        session = Session(hello, spec, runner, seed, self._config.future, self._config.history)
        self.sessions[hello.instance] = session
        return session

    async def _score(self, delay: float = 0) -> None:
        """Work off the backlog in short steps, so that queries are answered in between."""
        await asyncio.sleep(delay)
        for comparison in [session.comparison for session in self.sessions.values()]:
            for _ in range(0, comparison.backlog, self._scoring_step):
                comparison.score(self._scoring_step)
                await asyncio.sleep(0)

    async def _settle(self) -> None:
        """Score every access so far, so that all counts that are read next are of one moment."""
        await self._score()
        for session in self.sessions.values():
            session.comparison.score(session.comparison.backlog)

    def _keep_models(self) -> None:
        for session in self.sessions.values():
            self._models.keep(session.hello, session.runner)

    async def _saving(self, app: web.Application) -> AsyncIterator[None]:
        ended = asyncio.Event()

        async def save_regularly() -> None:
            while not ended.is_set():
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(ended.wait(), SAVE_INTERVAL)
                self._keep_models()
                await asyncio.to_thread(self._models.save)

        saver = asyncio.create_task(save_regularly())
        yield
        ended.set()
        await saver
        await asyncio.to_thread(self._models.close)

    async def _shut_down(self, app: web.Application) -> None:
        await asyncio.gather(*(s.close(code=WSCloseCode.GOING_AWAY) for s in list(self._sockets)))


async def _binary_messages(socket: web.WebSocketResponse) -> AsyncIterator[bytes]:
    async for message in socket:
        if message.type is not WSMsgType.BINARY:
            raise ValueError("messages must be binary and within the size limit")
        yield message.data
