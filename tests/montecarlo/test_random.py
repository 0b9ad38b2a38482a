import jax
import numpy as np
import pytest
from scipy import special, stats

from ayujax import InputError, migration, montecarlo, published
from ayujax._jax._random_keys import key_words
from ayujax._jax._tricks import _philox
from ayujax.montecarlo._random import _variates as _random

# Counter, key and output, from the known-answer file of Random123 (Salmon et al. 2011).
KNOWN = [
    ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
    ((0xFFFFFFFF,) * 4, (0xFFFFFFFF,) * 2, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    (
        (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
        (0xA4093822, 0x299F31D0),
        (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
    ),
]
WORDS = np.concatenate(
    [
        np.arange(1000),
        2**32 - 1 - np.arange(1000),
        np.random.default_rng(0).integers(2**32, size=9999),
    ]
).astype(np.uint32)


@pytest.mark.parametrize(("counter", "key", "expected"), KNOWN)
def test_philox_known_answers(counter, key, expected):
    assert tuple(map(int, _philox.philox(key, counter))) == expected


@pytest.mark.parametrize("x64", [True, False])
def test_words_are_philoxs_first_two_in_either_precision(x64):
    zeros = np.zeros(2, np.uint32)
    with jax.enable_x64(x64):
        for words in (_random.words, jax.jit(_random.words)):
            assert tuple(int(word[0]) for word in words(zeros, zeros, 0)) == KNOWN[0][2][:2]


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 3e-6)])
def test_chi_square_is_the_exact_quantile_out_to_both_ends(dtype, tolerance):
    exact = 2 * special.erfinv((WORDS + 0.5) / 2**32) ** 2
    np.testing.assert_allclose(_random.chi_square(WORDS, dtype), exact, rtol=tolerance)


def test_every_one_of_the_32_bits_moves_a_variate():
    for variate in (_random.chi_square, _random.uniform, _random.normal):
        words = np.minimum(WORDS, 2**32 - 2)
        assert (variate(words + 1, np.float64) > variate(words, np.float64)).all()


def test_normal_is_the_exact_quantile():
    exact = special.ndtri((WORDS + 0.5) / 2**32)
    np.testing.assert_allclose(_random.normal(WORDS, np.float64), exact, rtol=1e-9)


def test_words_are_uniform_and_independent_across_paths_steps_and_streams():
    path = np.arange(100_000, dtype=np.uint32)
    draws = [w for at in ((0, 0), (1, 0), (0, 1)) for w in _random.words(key_words(5), path, *at)]
    draws = np.array([*draws, np.roll(draws[0], 1)]) / 2**32
    assert min(stats.kstest(row, "uniform").pvalue for row in draws) > 1e-4
    assert np.abs(np.corrcoef(draws) - np.eye(7)).max() < 4.5 / np.sqrt(len(path))


def test_a_seed_is_the_jax_key_of_that_seed():
    for key in (jax.random.key(2**40 + 7), jax.random.PRNGKey(2**40 + 7)):
        assert key_words(key).tolist() == key_words(2**40 + 7).tolist()


def test_a_normal_pair_is_box_and_mullers():
    first, second = ((w + 0.5) / 2**32 for w in (WORDS, WORDS[::-1]))
    radius, angle = np.sqrt(-2 * np.log(first)), 2 * np.pi * (second - 0.5)
    found = _random.normal_pair(WORDS, WORDS[::-1], np.float64)
    np.testing.assert_allclose(found, [radius * np.sin(angle), radius * np.cos(angle)], atol=1e-10)


def test_a_users_draws_are_independent_across_keys_steps_shapes_and_laws(float32):
    def one_path(key):
        normals = [montecarlo.normal(key, 0), montecarlo.normal(key, np.array([1, 2**31]))]
        normals += [montecarlo.normal(key, 0, shape) for shape in (1, 2, (2, 1))]
        uniforms = montecarlo.uniform(key, 0), montecarlo.uniform(key, 1, 2)
        parts = *map(jax.scipy.special.ndtr, normals), *uniforms
        return jax.numpy.concatenate([part.ravel() for part in parts])

    # Seeds that differ in one bit are the hardest keys for a generator.
    seeds = np.stack([np.zeros(100_000), np.arange(100_000)], axis=1).astype(np.uint32)
    draws = np.float64(jax.jit(jax.vmap(one_path))(seeds)).T
    assert min(stats.kstest(row, "uniform").pvalue for row in draws) > 1e-4
    draws = np.vstack([draws, np.roll(draws[0], 1)])
    features = np.vstack([draws, (draws - 0.5) ** 2])
    assert np.abs(np.corrcoef(features) - np.eye(24)).max() < 4.5 / np.sqrt(len(seeds))


def test_a_step_has_the_same_draws_in_a_loop_in_an_array_and_in_float32():
    together = montecarlo.normal(7, np.arange(5), 3)
    with jax.enable_x64(False):
        key = jax.random.key(7)
        in_turn = jax.lax.map(lambda step: montecarlo.normal(key, step, (3,)), np.arange(5))
    assert (together.dtype, in_turn.dtype) == (np.float64, np.float32)
    np.testing.assert_allclose(in_turn, together, rtol=3e-6)


def test_a_uniform_draw_is_never_1(float32, monkeypatch):
    monkeypatch.setattr(_random, "words", lambda *_: (np.uint32([0, 2**32 - 1]), None))
    with jax.disable_jit():
        low, high = montecarlo.uniform(0, 0, 2)
    assert 0 < low < high < 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [((0, 0.5), "integer"), ((0, -1), "from 0"), ((0, 0, (-1,)), "shape"), ((0.5, 0), "key")],
)
def test_a_bad_step_shape_or_key_is_named(arguments, words):
    with pytest.raises(InputError, match=words):
        montecarlo.normal(*arguments)


def test_a_seed_gives_the_paths_that_it_gave_in_the_last_release():
    paths = migration.sample_paths(published.model("nagara-2023"), key=0, paths=3, steps=1000)
    np.testing.assert_allclose(
        paths[:, 500],
        [3.1991620082497176e-05, 0.03115659255910568, 3.498597050208615e-05],
        rtol=1e-9,
    )
