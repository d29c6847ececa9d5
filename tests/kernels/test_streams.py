"""Each statistical check has a false-alarm rate of about 1e-4 or less."""

import numpy as np
import pytest
from scipy import special, stats

from relbench.kernels import ziggurat
from relbench.kernels.generator import LANES, SINGLE, fill_words, next_word
from relbench.kernels.streams import Stream, cell_key, fill_normal, fill_uniform


def _draw(fill, size, stream):
    out = np.empty(size)
    fill(stream.state, out)
    return out


def _numpy_words(state, count):
    generator = np.random.SFC64()
    generator.state = {**generator.state, "state": {"state": state.copy()}}
    return generator.random_raw(count)


def test_every_lane_equals_numpys_sfc64():
    state = Stream(cell_key(1)).state
    expected = [_numpy_words(state[lane:SINGLE:LANES], 200) for lane in range(LANES)]
    single = _numpy_words(state[SINGLE : SINGLE + 4], 50)
    words = np.empty((2, 100 * LANES), np.uint64)
    for half in words:
        fill_words(state, half)
    np.testing.assert_array_equal(words.reshape(200, LANES).T, expected)
    assert [next_word(state) for _ in range(50)] == single.tolist()


@pytest.mark.parametrize(("fill", "law"), [(fill_normal, "norm"), (fill_uniform, "uniform")])
@pytest.mark.parametrize("size", [7, 80, 4096 + 64 + 16 + 3])
def test_distribution_for_any_length(fill, law, size):
    stream = Stream(cell_key(2, size))
    sample = np.concatenate([_draw(fill, size, stream) for _ in range(100_000 // size)])
    assert stats.kstest(sample, law).pvalue > 1e-4


def test_nothing_is_written_past_the_end():
    for size in range(70):
        for fill in (fill_normal, fill_uniform):
            out = np.full(size + 20, 99.0)
            fill(Stream(cell_key(3)).state, out[:size])
            assert np.all(np.abs(out[:size]) < 10) and np.all(out[size:] == 99)


def test_normal_body_and_tails():
    stream, rounds, size = Stream(cell_key(4)), 100, 1_000_000
    cuts = np.array([3.0, 3.5, 3.8, ziggurat.TAIL, 4.3, 4.6, 5.0])
    edges = np.concatenate([[-np.inf], -cuts[::-1], cuts, [np.inf]])
    tails, body = np.zeros(len(edges) - 1), np.zeros(3000)
    for turn in range(rounds):
        sample = _draw(fill_normal, size, stream)
        tails += np.histogram(sample[np.abs(sample) > 3], edges)[0]
        if turn < 10:  # bins finer than the ziggurat's layers
            body += np.bincount((special.ndtr(sample) * 3000).astype(int), minlength=3000)
    tails[len(cuts)] = rounds * size - tails.sum()
    assert stats.chisquare(tails, rounds * size * np.diff(special.ndtr(edges))).pvalue > 1e-4
    assert stats.chisquare(body).pvalue > 1e-4


def test_the_ziggurats_layers_have_equal_areas():
    edges = ziggurat.EDGES
    heights = np.exp(-(edges**2) / 2)
    base = edges[1] * heights[1] + np.sqrt(2 * np.pi) * special.ndtr(-edges[1])
    np.testing.assert_allclose(edges[1:-1] * np.diff(heights[1:]), base, rtol=1e-10)
    assert edges[0] * heights[1] == pytest.approx(base, rel=1e-14)


def test_the_chord_test_never_overrules_the_curve():
    edges, share = ziggurat.EDGES[1:, None], np.linspace(0, 1, 21)
    heights = np.exp(-(edges**2) / 2)
    curve = np.sqrt(-2 * np.log(heights[:-1] + share * np.diff(heights, axis=0)).clip(max=0))
    chord = edges[:-1] + share * np.diff(edges, axis=0)
    assert np.all(np.abs(curve - chord).max(axis=1) <= ziggurat._SLACK[1:])


def test_lanes_steps_and_neighbouring_trials_are_uncorrelated():
    trials = 20_000
    first = np.array([_draw(fill_normal, 48, Stream(cell_key(5), t)) for t in range(trials + 1)])
    pairs = np.hstack([first[1:], first[:-1]])
    for values in (pairs, pairs**2):
        scores = np.corrcoef(values.T)[np.triu_indices(96, 1)] * np.sqrt(trials)
        assert np.abs(scores).max() < 5.6  # Bonferroni, over 4560 pairs
    assert stats.kstest(first[:, 0], "norm").pvalue > 1e-4


def test_a_stream_depends_on_its_whole_key_and_nothing_else():
    def first(stream):
        return _draw(fill_uniform, 16, stream)[0], stream.rng.random()

    one = Stream(cell_key(1, "a", "m", 10), 3)
    others = [Stream(cell_key(2, "a", "m", 10), 3), Stream(cell_key(1, "a", "m1", 0), 3)]
    others += [Stream(one.key, 4), one.child(0), one.child(1)]
    drawn = [first(stream) for stream in [one, *others]]
    assert len({value for pair in drawn for value in pair}) == 2 * len(drawn)
    assert first(Stream(cell_key(1, "a", "m", 10), 3)) == drawn[0]
