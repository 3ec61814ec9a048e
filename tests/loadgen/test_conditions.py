"""Runs with lifetimes, a warm-up or a history."""

import json
import math
import random
from collections import OrderedDict

import pytest

import parsicache
from parsicache import InputError, Predictor, Trace, load_trace
from tests.support.processes import cli, cli_json
from tests.support.runs import skewed

POLICIES = ("lru", "gdsf", "s3fifo", "adaptive-query", "pooled-query", "belady")


def random_requests(seed, count=200):
    """Rows of time, key, size and lifetime."""
    rng, now, rows = random.Random(seed), 1_600_000_000, []
    for _ in range(count):
        now, key = now + rng.choice([0, 1, 1, 5, 30]), int(15 * rng.random() ** 2)
        rows.append((now, key, 10 + key * 7 * (seed % 2), rng.choice([0, 5, 30, 600])))
    return rows


def saved(tmp_path, rows, header="time,key,size,ttl"):
    lines = [header, *(",".join(map(str, row)) for row in rows)]
    (path := tmp_path / "trace.csv").write_text("\n".join(lines) + "\n")
    return path


def plain_lru(rows, capacity, ttl, warm_up):
    entries, counts = OrderedDict(), dict.fromkeys(("misses", "expired", "evictions"), 0)
    for place, (time, key, size, own) in enumerate(rows):
        if place == warm_up:
            counts = dict.fromkeys(counts, 0)
        if key not in entries or time >= entries[key][0]:
            counts["misses"] += 1
            counts["expired"] += key in entries
            entries[key] = (time + {"trace": own, None: math.inf}.get(ttl, ttl), size)
        entries.move_to_end(key)
        while sum(size for _, size in entries.values()) > capacity:
            entries.popitem(last=False)
            counts["evictions"] += 1
    return counts


@pytest.mark.parametrize("seed", range(24))
def test_lru_equals_a_plain_model_and_no_policy_beats_the_bound(tmp_path, seed):
    rng, rows = random.Random(seed), random_requests(seed)
    ttl, warm_up = [None, 0, 5, 60, "trace", "trace"][seed // 4], rng.choice([0, 1, 90, 195])
    trace, capacity = (
        load_trace(saved(tmp_path, rows)),
        rng.choice([110, 300]) // (2 - seed % 2) ** 2,
    )
    options = {"capacity": f"{capacity}B", "ttl": ttl, "warm_up": warm_up}
    lru, *others = (parsicache.simulate(trace, policy=policy, **options) for policy in POLICIES)
    expected = plain_lru(rows, capacity, ttl, warm_up)
    assert {name: getattr(lru, name) for name in expected} == expected
    assert lru.requests == len(rows) - warm_up == lru.timeline[-1][0]
    assert lru.optimal_misses == others[-1].misses
    assert lru.optimal_exact == (ttl is None and seed % 2 == 0)
    assert lru.lower_bound_misses <= min(result.misses for result in (lru, *others))


def test_after_a_warm_up_the_bound_allows_for_a_better_start_than_beladys():
    trace = Trace.of("abcbca")
    result = parsicache.simulate(trace, capacity=2, policy="belady", warm_up=5)
    assert (result.misses, result.lower_bound_misses) == (1, 0)


def test_a_warm_up_leaves_out_the_queries_of_its_own_requests():
    trace, options = skewed(1, 2000), {"capacity": 30, "policy": "pooled-query"}
    whole, start = (parsicache.simulate(part, **options) for part in (trace, trace[:700]))
    rest = parsicache.simulate(trace, warm_up=700, **options)
    for name in ("misses", "evictions", "queries", "oracle_calls"):
        assert getattr(rest, name) == getattr(whole, name) - getattr(start, name) > 0


def test_libcachesims_lru_counts_as_ours_does(tmp_path):
    pytest.importorskip("libcachesim")
    arguments = ("--capacity", 5, "--ttl", "20s", "--warm-up", 50)
    path, policies = saved(tmp_path, random_requests(1)), "lru,libcachesim:name=LRU"
    ours, theirs = cli_json("simulate", path, "--policy", policies, *arguments)
    assert ours | {"policy": ""} == theirs | {"policy": ""} and ours["expired"]


def test_with_expiry_nothing_is_called_an_optimum(tmp_path):
    path, report = saved(tmp_path, random_requests(0)), tmp_path / "report.html"
    table = cli("simulate", path, "--capacity", 5, "--ttl", "trace", "--html", report).stdout
    assert "expired" in table and "entries expire, so Belady's rule is a baseline" in table
    assert "/opt" not in table + report.read_text() and "not used" not in table


@pytest.mark.parametrize("options", [(), ("--json",), ("--ttl", "5m", "--csv")])
def test_recorded_lifetimes_that_are_not_used_draw_one_remark(tmp_path, options):
    done = cli("simulate", saved(tmp_path, random_requests(0)), "--capacity", 5, *options)
    assert (done.stdout + done.stderr).count("lifetimes that it records are not used") == 1


def json_log(*directives):
    rows = (
        {"time": 1_600_000_000 + n, "request_uri": "/a", "status": 200, "request_method": "GET"}
        | {"sent_http_cache_control": value}
        for n, value in enumerate(directives)
    )
    return "".join(json.dumps(row) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("text", "lifetimes"),
    [
        ("time,key,Max-Age\n1,a,\n2,a,7\n3,b,\n4,a,\n", [7, 7, math.inf, 7]),
        ("0,a,1,9,1,set,60\n1,a,1,9,1,get,0\n2,b,1,9,1,get,0\n3,a,1,9,1,set,5\n4,a,1,9,1,get,0\n",
         [60, math.inf, 5]),
        ("op_time,key,op,op_count,size,ttl\n1,a,SET,1,9,30\n2,a,GET,2,9,0\n", [30, 30]),
        (json_log("max-age=9", "", "max-age=9, s-maxage=4", "private, max-age=9"), [9, 9, 4, 0]),
        ("time;key;ttl\n1;a;1.500\n2;b;2,5\n3;c;86 400\n", [1500, 2.5, 86_400]),
        ("time,key\n1,a\n", None),
    ],
    ids=["table", "twitter", "cachelib", "log", "spreadsheet", "none"],
)  # fmt: skip
def test_each_format_gives_its_lifetimes(tmp_path, text, lifetimes):
    (path := tmp_path / "trace").write_text(text)
    found = load_trace(path).lifetimes
    assert (found if found is None else found.tolist()) == lifetimes


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ttl": "5m"}, "needs times"),
        ({"ttl": "soon"}, "not a duration"),
        ({"ttl": -1}, "0 seconds or more"),
        ({"warm_up": 3}, "below the 3 requests"),
        ({"history": "july"}, "is no trace"),
    ],
)
def test_conditions_that_do_not_suit_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        parsicache.simulate(Trace.of("aba"), capacity=1, **options)
    with pytest.raises(InputError, match="records no lifetimes"):
        parsicache.simulate(Trace.of("aba", times=[1, 2, 3]), capacity=1, ttl="trace")


def test_a_model_sees_the_history_first_under_the_traces_keys_and_its_clock_goes_on():
    told = []

    class Listener(Predictor):
        def observe(self, key, size, now, name=None):
            told.append((key, now, name))

        def predict(self, keys, now):
            return [told[-1][1] + 1 == now or pytest.fail("the clock jumped")] * len(keys)

    trace, history = Trace.of("aba", {"a": 5, "b": 6}), Trace.of("ca", {"a": 9, "c": 1}, "july")
    options = {"predictor": Listener, "history": history, "describe_requests": True}
    result = parsicache.simulate(trace, capacity=1, **options)
    assert told[1:3] == [(trace[0].key, now, trace[0].name) for now in (2, 3)]
    assert (result.history, result.misses, result.requests) == ("july", 3, 3)


@pytest.mark.parametrize("predictor", ["rate", "learned", "popu"])
def test_a_history_of_the_same_traffic_saves_misses(predictor):
    whole, options = skewed(1, 22_000, 2000), {"capacity": 300, "policy": "pooled-query"}
    cold, informed = (
        parsicache.simulate(whole[20_000:], predictor=predictor, history=history, **options)
        for history in (None, whole[:20_000])
    )
    assert informed.optimal_misses == cold.optimal_misses < informed.misses < cold.misses


def test_column_reads_predictions_in_the_order_of_the_requests(tmp_path):
    keys = skewed(1, 400).codes.tolist()
    following = [[*keys, key].index(key, place + 1) + 1 for place, key in enumerate(keys)]
    rows = list(zip(range(10**9, 10**9 + 400), keys, following, strict=True))
    path = saved(tmp_path, [*random.Random(1).sample(rows, 400), (10**9, "", 1)], "time,key,Next")
    options = {"capacity": 20, "policy": "blind-oracle", "predictor": "column:name=Next"}
    result = parsicache.simulate(load_trace(path, order="time"), **options)
    assert result.clairvoyant and result.misses == result.optimal_misses
    for trace, cause in [
        (load_trace(path)[5:], "not a whole table"),
        (load_trace(saved(tmp_path, [(1, "a", "soon")], "time,key,Next")), "line 2: 'soon'"),
    ]:
        with pytest.raises(InputError, match=cause):
            parsicache.simulate(trace, **options)
