import numpy as np

from parsicache import load_trace


def test_it_is_seeded_skewed_and_labelled():
    trace = load_trace("synthetic")
    counts = np.sort(np.bincount(trace.codes))[::-1]
    assert (trace.name, trace.format, len(trace)) == ("synthetic", "synthetic", 25_000)
    assert 700 < len(counts) <= 750
    assert counts[:75].sum() > 0.3 * len(trace)
    assert trace.keys == load_trace("synthetic").keys != load_trace("synthetic:seed=2").keys


def test_a_time_of_day_resembles_the_same_time_a_day_later():
    codes = load_trace("synthetic:requests=80000").codes

    def likeness(one, other):
        counts = [np.bincount(codes[at : at + 8000], minlength=750) for at in (one, other)]
        return np.corrcoef(*counts)[0, 1]

    assert likeness(10_000, 50_000) > likeness(10_000, 26_000) + 0.1
