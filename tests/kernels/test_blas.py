"""`make test` starts with one BLAS thread, so these tests ask for two, as a user's process has."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import dfbm
from dfbm.kernels.blas import one_blas_thread


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def other_thread():
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        assert blas_threads() == {2}
        yield lambda *call: pool.submit(*call).result()


@pytest.mark.parametrize("first_in", [0, 1])
@pytest.mark.parametrize("first_out", [0, 1])
def test_the_limit_lasts_from_the_first_thread_in_to_the_last_out(
    other_thread, first_in, first_out
):
    threads = [lambda function, *arguments: function(*arguments), other_thread]
    stacks = [ExitStack(), ExitStack()]
    for index in (first_in, 1 - first_in):
        threads[index](stacks[index].enter_context, one_blas_thread())
        assert threads[index](blas_threads) == {1}
    for index in (first_out, 1 - first_out):
        assert threads[index](blas_threads) == {1}
        threads[index](stacks[index].close)
    assert blas_threads() == {2}


def test_any_thread_can_still_set_its_own_limit_afterwards(other_thread):
    def limited():
        with threadpool_limits(1, "blas"):
            return blas_threads()

    other_thread(dfbm.Ensemble(0.3, 1, steps=4).to_numpy)
    assert limited() == {1}


@pytest.mark.parametrize("options", [{"steps": 16, "order": 2}, {}, {"method": "strong"}])
def test_samples_have_the_same_bits_whichever_thread_builds_the_matrices(other_thread, options):
    def ensemble():
        return dfbm.Ensemble([0.1, 0.4, 0.9], 10, seed=1, **options)

    here = ensemble().to_numpy()
    np.testing.assert_array_equal(other_thread(ensemble().to_numpy), here)
    np.testing.assert_array_equal(ensemble().to_xarray().paths, here)
