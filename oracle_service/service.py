"""The oracle's HTTP service: the feed, `/metrics`, `/stats` and `/healthz`."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec
from aiohttp import WSCloseCode, WSMsgType, web

from oracle_service import wire
from oracle_service.metrics import ORACLE_METRICS
from oracle_service.models import Models
from oracle_service.predictors.registry import PredictorSpec
from oracle_service.scoreboard import Scoreboard
from oracle_service.session import Session
from oracle_service.telemetry import guard, healthz, metrics_route
from policies import kernels
from policies.capacity import Capacity
from policies.keys import Key

log = logging.getLogger(__name__)

MAX_SESSIONS = 64
HEARTBEAT = 20.0
"""So that a proxy whose host has died does not keep its name from its successor."""
SAVE_INTERVAL = 30.0
SCORING_DELAY = 0.1
SCORING_STEP, COMPILED_SCORING_STEP = 128, 1024
"""Accesses that take a millisecond or two to score."""


@dataclass(frozen=True)
class OracleConfig:
    predictor: PredictorSpec | None
    """None gives each proxy the one that suits its policy."""
    seed: int
    future: Sequence[Key] | None = None
    token: str | None = None
    state: Path | None = None


class Oracle:
    def __init__(self, config: OracleConfig) -> None:
        self._config = config
        self.sessions: dict[str, Session] = {}
        self._sockets: set[web.WebSocketResponse] = set()
        self._scoring: asyncio.Task[None] | None = None
        self._scoring_step = COMPILED_SCORING_STEP if kernels.in_use() else SCORING_STEP
        self._models = Models(config.predictor, config.seed, config.future, config.state)

    def app(self) -> web.Application:
        app = web.Application(middlewares=[guard(lambda: self._config.token)])
        app.router.add_get(wire.PATH, self._feed)
        app.router.add_get("/healthz", healthz)
        app.router.add_get("/stats", self._stats)
        app.router.add_get("/metrics", metrics_route(ORACLE_METRICS, self._sources, self._score))
        app.on_shutdown.append(self._shut_down)
        app.cleanup_ctx.append(self._saving)
        return app

    def _sources(self) -> list[tuple[dict[str, str], Session]]:
        return [({"proxy": name}, session) for name, session in self.sessions.items()]

    async def _stats(self, request: web.Request) -> web.Response:
        await self._score()
        proxies = {
            name: {metric.short_name: metric.as_json(session) for metric in ORACLE_METRICS}
            | {"curves": session.scoreboard.curves, "joined_at": session.joined_at}
            | {"predictor": session.predictor_name}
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
        session = None
        try:
            async for message in socket:
                if message.type is not WSMsgType.BINARY:
                    raise ValueError("messages must be binary and within the size limit")
                if session is None:
                    session = self._session_for(wire.decode_hello(message.data))
                    session.connections += 1
                    continue
                replies = session.serve(wire.decode_batches(message.data))
                await socket.send_bytes(wire.encode(replies))
                if self._scoring is None or self._scoring.done():
                    self._scoring = asyncio.create_task(self._score(SCORING_DELAY))
        except (msgspec.DecodeError, ValueError) as error:
            log.warning("closing a feed: %s", error)
            await socket.close(code=WSCloseCode.POLICY_VIOLATION, message=str(error).encode()[:120])
        except ConnectionError:
            pass
        finally:
            self._sockets.discard(socket)
            if session is not None:
                session.connections -= 1
        return socket

    def _session_for(self, hello: wire.Hello) -> Session:
        known = self.sessions.get(hello.instance)
        if known is not None and known.hello == hello:
            return known
        if known is not None and known.connections:
            raise ValueError(f"another proxy is named {hello.instance!r}; give each its own --name")
        self._keep_models()
        if known is None and len(self.sessions) >= MAX_SESSIONS:
            idle = [name for name, session in self.sessions.items() if not session.connections]
            if not idle:
                raise ValueError(f"an oracle serves at most {MAX_SESSIONS} proxies")
            del self.sessions[idle[0]]
        capacity = Capacity(hello.capacity, hello.in_bytes)
        spec = self._models.spec_for(hello.policy)
        if self._config.predictor is None:
            log.info(
                "proxy %r runs %r, so it gets predictor %s", hello.instance, hello.policy, spec.text
            )
        predictor = self._models.predictor_for(hello.instance, spec, capacity)
        session = Session(hello, spec.text, predictor, Scoreboard(capacity, self._config.seed))
        self.sessions[hello.instance] = session
        return session

    async def _score(self, delay: float = 0) -> None:
        """Work off the backlog in short steps, so that queries are answered in between."""
        await asyncio.sleep(delay)
        for session in list(self.sessions.values()):
            for _ in range(0, session.backlog, self._scoring_step):
                session.score(self._scoring_step)
                await asyncio.sleep(0)

    def _keep_models(self) -> None:
        for name, session in self.sessions.items():
            self._models.keep(name, session.predictor)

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

    async def _shut_down(self, app: web.Application) -> None:
        await asyncio.gather(*(s.close(code=WSCloseCode.GOING_AWAY) for s in list(self._sockets)))
