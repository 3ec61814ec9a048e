import math
import statistics

import pytest

from oracle_service.predictors.registry import PREDICTORS, build_predictor, parse_predictor
from policies.capacity import Capacity
from policies.errors import InputError
from tests.support.runs import Future, real_trace, run, skewed
from tests.support.twins import each_way

pytestmark = each_way
NAMES = [name + ":name=next" * (name == "column") for name in PREDICTORS]


def after(name, keys, seen, seed=1):
    predictor = build_predictor(parse_predictor(name), Capacity(10), seed, Future(keys))
    for now, key in enumerate(keys[:seen], 1):
        predictor.observe(key, 1, now)
    return predictor


@pytest.mark.parametrize("name", NAMES)
def test_every_predictor_answers_for_any_key_the_same_for_a_seed(name):
    keys = skewed(1).keys
    asked = [*keys[:5], 12345]
    first, second = (after(name, keys, 1500).predict(asked, 1501) for _ in range(2))
    assert list(first) == list(second)
    assert len(first) == len(asked)
    assert all(math.isfinite(wait) for wait in first)


@pytest.mark.parametrize("name", NAMES)
def test_only_a_clairvoyant_predictor_gets_the_future_and_it_needs_it(name):
    spec = parse_predictor(name)
    assert (after(name, [1, 2], 0).context.future is not None) == spec.factory.clairvoyant
    if spec.factory.clairvoyant:
        with pytest.raises(InputError, match="--trace"):
            build_predictor(spec, Capacity(1), 1)


def test_perfect_knows_the_next_request_and_puts_never_past_the_end():
    assert after("perfect", [1, 2, 3, 9, 2, 1], 3).predict([1, 2, 3], 4) == [2, 1, 3]


def test_mean_adds_the_mean_gap_to_the_last_request():
    assert after("mean", [1, 2, 1, 3, 3, 3, 1], 7).predict([1, 3], 8) == [2, -1]


def test_mean_forgets_beyond_its_history():
    assert len(after("mean:history=5", list(range(100)), 100)._seen) == 5


def test_noise_is_lognormal_and_drawn_for_each_query():
    predictor = after("noisy:sigma=2", [1, 2, 1], 1)
    noise = [math.log(predictor.predict([1], 2)[0] - 1) for _ in range(4000)]
    assert statistics.mean(noise) == pytest.approx(0, abs=0.1)
    assert statistics.stdev(noise) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("name", "wait"), [("perfect", 3), ("mean", 2), ("mean-offline", 2.5)])
def test_a_newcomers_wait_runs_from_the_request_being_served(name, wait):
    assert after(name, [1, 2, 1, 2, 3, 1], 2).predict_with_newcomer([1, 2], 3)[0] == wait


def test_rate_gives_the_mean_gap_of_a_steady_key_and_forgets_an_old_one():
    keys = [7] * 500 + [1, 2, 1, 3] * 3000
    steady, rarer, old = after("rate", keys, len(keys)).predict([1, 2, 7], len(keys) + 1)
    assert (steady, rarer) == pytest.approx((2, 4), rel=0.02) and old > 100


def test_popu_expects_a_key_to_keep_its_share():
    assert after("popu", [1, 2, 2, 1], 4).predict([1, 2], 5) == [4 + 4 / 2 - 5, 3 + 3 / 2 - 5]


@pytest.mark.parametrize("time", [1, 2, 50, 3000])
def test_pleco_follows_its_formula(time):
    keys = skewed(1, 3000).keys[:time]
    weights = [(i + 10) ** -1.8 * math.exp(-i / 670) for i in range(time, 0, -1)]
    share = sum(w for w, key in zip(weights, keys, strict=True) if key == keys[-1]) / sum(weights)
    (wait,) = after("pleco", keys, time).predict(keys[-1:], time + 1)
    assert wait + 2 == pytest.approx(1 / share, rel=1e-4)


@pytest.mark.parametrize(("name", "published"), [("popu", 15_054), ("pleco", 19_585)])
@pytest.mark.slow
def test_the_baselines_miss_as_their_authors_code_does(name, published):
    misses = run(real_trace("citibike-2017-01"), "blind-oracle", 100, name).misses
    assert misses == pytest.approx(published, rel=0.002)
