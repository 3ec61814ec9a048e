import pytest

from loadgen.replay.bodies import body_for
from policies.registry import POLICIES
from tests.support.http import reply, request
from tests.support.rig import running_oracle
from tests.support.runs import run, skewed


@pytest.mark.parametrize("policy", [name for name, each in POLICIES.items() if not each.offline])
@pytest.mark.parametrize(
    ("capacity", "predictor"), [("25", "noisy"), ("4000B", "mean-offline"), ("350B", "reversed")]
)
async def test_every_policy_runs_live_exactly_as_simulated(start, policy, capacity, predictor):
    trace = skewed(1, 400, sized=True)
    async with running_oracle(predictor, future=trace) as oracle:
        rig = await start(oracle=oracle.url, policy=policy, capacity=capacity)
        rig.origin.answer = lambda request: reply(body_for(request.target))
        client, misses = await rig.connect(), 0
        for code in trace.codes:
            misses += (await client.send(request(trace.targets[code])).response()).cache != "hit"
        client.leave()
        assert (await rig.proxy.oracle.stats())["trace_departures"] == 0
        await rig.stop()
    tally, proxy = run(trace, policy, capacity, predictor), rig.proxy
    assert (misses, proxy.cache.evictions) == (tally.misses, tally.evictions)
    assert (proxy.oracle.keys_asked, proxy.oracle.calls.outcomes["ok"]) == (
        tally.keys_asked,
        tally.oracle_calls,
    )
