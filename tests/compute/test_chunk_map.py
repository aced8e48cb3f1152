"""The map over chunks hands each chunk to a function once, and keeps the results in order."""

import operator
from contextlib import closing

import numpy as np
import pytest

import dfbm
from dfbm.compute.chunk_map import ChunkMap
from dfbm.compute.pools import ThreadPool

SAMPLES = 1003
CHUNK = 5  # so there are 201 chunks, and the last has 3 samples
NOISE = np.arange(2.0 * SAMPLES).reshape(SAMPLES, 2)


@pytest.fixture(params=[None, NOISE], ids=["seeded", "the user's noise"])
def chunks(request):
    description = dfbm.Ensemble(0.3, SAMPLES, steps=4, order=2, seed=1)._description
    with closing(ThreadPool()) as pool:
        yield ChunkMap(pool, description, CHUNK, samplers=None, supplied=request.param)


def assert_has_its_noise(chunk, chunks):
    expected = None if chunks.supplied is None else NOISE[chunk.samples]
    np.testing.assert_array_equal(chunk.supplied, expected)


@pytest.mark.parametrize("bulky", [False, True])
def test_a_reduction_sees_every_sample_once_and_in_order(chunks, bulky):
    def samples(chunk):
        assert_has_its_noise(chunk, chunks)
        return list(chunk.samples)

    counts, results = zip(*chunks.reduce(samples, operator.add, bulky=bulky), strict=True)
    assert [sample for result in results for sample in result] == list(range(SAMPLES))
    assert list(counts) == [len(result) for result in results]
    assert (max(counts) == CHUNK) == (bulky or chunks.supplied is not None)


def test_the_code_of_each_selected_part_lands_in_its_place(chunks):
    rng = np.random.default_rng(0)
    table = rng.integers(1, 256, (201, 70))  # more parts than one task takes
    selected = rng.random(table.shape) < 0.02

    def look_up(chunk):
        assert_has_its_noise(chunk, chunks)
        return table[chunk.index, chunk.parts].tolist()

    codes = chunks.apply_to_parts(look_up, selected, "looking up", progress=False)
    np.testing.assert_array_equal(codes, np.where(selected, table, 0))
