"""Copies are planted in random rows, so the right counts are known."""

import pickle
from functools import reduce

import numpy as np
import pytest

from dfbm.compute.copies import Copies, Pair, first_occurrences, hash_rows, select_by_hash

ROWS = np.random.default_rng(1).normal(size=(1000, 6))


def count_in_chunks(rows, chunk, capacity=None):
    hashes = hash_rows(rows)
    numbers = np.arange(len(rows))
    parts = [
        Copies(capacity).add(hashes[start : start + chunk], numbers[start : start + chunk])
        for start in range(0, len(rows), chunk)
    ]
    return reduce(Copies.merge, parts)


def test_only_an_exact_copy_or_mirror_image_is_a_repeat():
    rows = [[0, 1, 2], [0, -1, 2], [0, -1, -2], [0, np.nextafter(1, 2), 2], [-0.0, 1, 2]]
    assert first_occurrences(np.array(rows)).tolist() == [True, True, False, True, False]
    assert first_occurrences(ROWS).all()


def test_leading_zeros_do_not_change_a_hash():
    assert (hash_rows(np.pad(ROWS, [(0, 0), (3, 0)])) == hash_rows(ROWS)).all()


@pytest.mark.parametrize("chunk", [3, 400, 2000])
def test_counts_and_the_first_pair_do_not_depend_on_the_chunks(chunk):
    assert count_in_chunks(ROWS, chunk).first_pair() is None
    copies = count_in_chunks(np.vstack([ROWS, -ROWS[[7]], ROWS[[7, 500]]]), chunk)
    assert copies.first_pair() == Pair(earlier=7, later=1000, mirrored=True)
    assert sorted(copies.counts()) == [1] * 998 + [2, 3]
    assert copies.multiplicity() == pytest.approx((998 + 4 + 9) / 1003)


@pytest.mark.parametrize("chunk", [30, 3000])
def test_a_capacity_bounds_the_memory_and_keeps_every_copy_of_what_it_keeps(chunk):
    rows = np.random.default_rng(2).permutation(np.vstack([ROWS, -ROWS, ROWS]))
    copies = count_in_chunks(rows, chunk, capacity=20)
    assert len(pickle.dumps(copies)) < 2000
    assert copies.counts().tolist() == [3] * 20


def test_a_selection_goes_by_content_and_favours_the_start_of_a_chunk():
    selected = select_by_hash(hash_rows(ROWS), samples=2**18)
    assert selected.mean() == pytest.approx(1 / 8, abs=0.04)
    assert (select_by_hash(hash_rows(-ROWS[::-1]), samples=2**18) == selected[::-1]).all()
    assert not select_by_hash(hash_rows(ROWS), samples=2**40).any()
    first = select_by_hash(hash_rows(ROWS), samples=2**40, chunk=2**22)
    assert np.flatnonzero(first).tolist() == [0]
