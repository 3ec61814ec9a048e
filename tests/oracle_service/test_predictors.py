import math
import statistics

import pytest

from oracle_service.predictors.registry import PREDICTORS, build_predictor, parse_predictor
from policies.capacity import Capacity
from policies.errors import InputError
from tests.support.runs import skewed
from tests.support.twins import each_way

pytestmark = each_way


def after(name, keys, seen, seed=1):
    predictor = build_predictor(parse_predictor(name), Capacity(10), seed, keys)
    for now, key in enumerate(keys[:seen], 1):
        predictor.observe(key, 1, now)
    return predictor


@pytest.mark.parametrize("name", PREDICTORS)
def test_every_predictor_answers_for_any_key_the_same_for_a_seed(name):
    keys = skewed(1).keys
    asked = [*keys[:5], 12345]
    first, second = (after(name, keys, 1500).predict(asked, 1501) for _ in range(2))
    assert list(first) == list(second)
    assert len(first) == len(asked)
    assert all(math.isfinite(wait) for wait in first)


@pytest.mark.parametrize("name", PREDICTORS)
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
