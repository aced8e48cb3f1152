"""Philox and the normals, against published answers and the documented mapping."""

import numba
import numpy as np
import pytest
from scipy import stats

import dfbm
from dfbm.kernels.random import fill_normals, philox

# From the Random123 distribution (Salmon et al., doi:10.1145/2063384.2063405).
KNOWN = [
    ([0, 0, 0, 0], [0, 0], [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
    ([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    (
        [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
        [0xA4093822, 0x299F31D0],
        [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
    ),
]


def plain_philox(counter, key):
    c = [np.asarray(word, np.uint64) for word in counter]
    k0, k1 = key
    for _ in range(10):
        a = c[0] * np.uint64(0xD2511F53)
        b = c[2] * np.uint64(0xCD9E8D57)
        c = [(b >> 32) ^ c[1] ^ k0, b & 0xFFFFFFFF, (a >> 32) ^ c[3] ^ k1, a & 0xFFFFFFFF]
        k0 = (k0 + 0x9E3779B9) % 2**32
        k1 = (k1 + 0xBB67AE85) % 2**32
    return c


def plain_normals(seed, stream, sample, count):
    """The mapping of docs/reference/seeds.md, word for word."""
    counter = [np.arange((count + 1) // 2), stream, sample % 2**32, sample // 2**32]
    w = plain_philox(counter, (seed % 2**32, seed // 2**32))
    u = (((w[0] << 32 | w[1]) >> 12) + 0.5) / 2**52
    v = ((w[2] << 32 | w[3]) >> 12) / 2**52
    radius = np.sqrt(-2 * np.log(u))
    return (radius * [np.cos(2 * np.pi * v), np.sin(2 * np.pi * v)]).T.ravel()[:count]


@numba.njit
def compiled_philox(counter, key):
    return philox((counter[0], counter[1], counter[2], counter[3]), key)


@pytest.mark.parametrize(("counter", "key", "words"), KNOWN)
def test_philox_gives_the_published_answers(counter, key, words):
    assert [int(word) for word in plain_philox(counter, key)] == words
    first, second = compiled_philox(np.array(counter, np.uint64), np.uint64(key[0] | key[1] << 32))
    assert [first >> 32, first % 2**32, second >> 32, second % 2**32] == words


@pytest.mark.parametrize("seed", [0, 1, 2**32 + 5, 2**64 - 1])
@pytest.mark.parametrize(("first", "count"), [(0, 1), (7, 33), (2**32 - 1, 512), (10**15, 20_001)])
def test_normals_follow_the_documented_mapping(seed, first, count):
    out = np.full((3, count + 40), 7.0)
    fill_normals(seed, 2, first, out[:, :count])
    expected = [plain_normals(seed, 2, first + i, count) for i in range(3)]
    np.testing.assert_allclose(out[:, :count], expected, rtol=0, atol=1e-14)
    assert (out[:, count:] == 7).all()


def test_noise_is_stream_zero():
    noise = dfbm.sample(0.3, 10**9, order=9, seed=5).noise[987_654_321].values
    np.testing.assert_allclose(noise, plain_normals(5, 0, 987_654_321, 9), atol=1e-14)


def test_normals_are_normal():
    out = np.empty((1000, 1000))
    fill_normals(3, 0, 0, out)
    assert stats.kstest(out.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(1.01 * out.ravel(), "norm").pvalue < 1e-3
