import pickle
from pathlib import Path
from typing import BinaryIO

import click
import uvloop
from aiohttp import web

from oracle_service.models import OracleConfig
from oracle_service.predictors.predictor import Resumable
from oracle_service.predictors.registry import PredictorSpec
from oracle_service.service import Oracle
from parsicache.cli import options
from parsicache.cli.options import option
from parsicache.cli.traces import Reader, reading
from parsicache.listening import listen
from parsicache.serving import ending_with_the_parent, serve_app, warn_if_exposed
from parsicache.values import Address
from policies import kernels
from policies.capacity import Capacity

MODEL_FILE = "model.bin"


@click.command("oracle")
@option(
    "--listen", "address", type=options.ADDRESS, default="127.0.0.1:8082", help="Where to serve."
)
@options.predictor
@option("--trace", help="The trace that will be replayed; a clairvoyant predictor reads it.")
@options.history
@options.limit
@options.seed
@options.state
@option(
    "--state-dir",
    type=click.Path(file_okay=False, path_type=Path),
    help=f"Like --state, with {MODEL_FILE} there, but ignored if the predictor has no model.",
)
@option("--oracle-token", type=options.TOKEN, help="Require this token on all but /healthz.")
@option("--demo-defaults", is_flag=True, help="Give adaptive-query rate by default, as demo does.")
@option("--traces-from-demo", type=click.File("rb"), hidden=True)
@option("--expected-capacity", type=options.CAPACITY, hidden=True)
@options.supervised
@reading
def command(
    reader: Reader,
    address: Address,
    predictor: PredictorSpec | None,
    trace: str | None,
    history: str | None,
    limit: int | None,
    seed: int,
    state: Path | None,
    state_dir: Path | None,
    oracle_token: str | None,
    demo_defaults: bool,
    traces_from_demo: BinaryIO | None,
    expected_capacity: Capacity | None,
    supervised: bool,
) -> None:
    """Serve predictions, the live optimum, the lower bound and shadow policies."""
    clairvoyant = predictor is not None and predictor.factory.clairvoyant
    future = reader.one(trace, limit) if trace and clairvoyant else None
    earlier = reader.one(history) if history else None
    if trace and earlier and earlier.format not in ("citibike", "log"):  # Their keys have no size.
        earlier = earlier.keyed_like(future or reader.one(trace, limit))
    if traces_from_demo is not None and supervised:
        future, earlier = pickle.load(traces_from_demo)
    if state is None and state_dir is not None and _may_learn(predictor):
        state = state_dir / MODEL_FILE
    config = OracleConfig(
        predictor, seed, future, oracle_token, state, expected_capacity, earlier, demo_defaults
    )
    with ending_with_the_parent(supervised):
        oracle = Oracle(config)
    listener = listen(address, "--listen")
    warn_if_exposed(listener, oracle_token, "the oracle", "--oracle-token")
    label = predictor.text.replace("%", "%%") if predictor else "predictor by each proxy's policy"
    label += f", history {earlier.name}".replace("%", "%%") if earlier else ""
    label += ", clairvoyant" * clairvoyant + f"; on {kernels.description()}"

    async def serve() -> None:
        runner = web.AppRunner(oracle.app(), access_log=None, shutdown_timeout=1)
        await serve_app(runner, listener, f"oracle ({label})", supervised)

    uvloop.run(serve())


def _may_learn(predictor: PredictorSpec | None) -> bool:
    """If none is named, some proxy may get `learned`."""
    return predictor is None or issubclass(predictor.factory, Resumable)
