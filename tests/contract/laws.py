"""The law of each case, from closed forms and mpmath. It imports nothing of dfbm."""

from functools import cache

import mpmath as mp
import numpy as np

from tests.family import arfima, spectra
from tests.oracles import (
    fbm_covariance,
    joint_liouville_covariance,
    liouville_coherence,
    liouville_covariance,
)
from tests.spectral import reference


def basis(order, times, horizon=1.0):
    """The orthonormal Legendre polynomials on [0, horizon], shaped (t, k)."""
    values = np.polynomial.legendre.legvander(2 * np.asarray(times) / horizon - 1, order - 1)
    return values * np.sqrt((2 * np.arange(order) + 1) / horizon)


def _strong_fbm(hurst, order):
    """The paper's product of four truncated matrices."""
    h = mp.mpf(hurst)
    outer, inner = (2 * h, 0.5 - h) if h < 0.5 else (1, h - 0.5)
    operators = [
        reference.integration(outer, order),
        reference.multiplication(inner, order),
        reference.integration(inner, order),
        reference.multiplication(-inner, order),
    ]
    a, b, c, d = (reference.entries(operator, range(order)) for operator in operators)
    return reference.a_h(hurst) * a * b * c * d


def _weak_fbm(hurst, order):
    return mp.cholesky(reference.covariance(hurst, range(order)))


def _strong_liouville(hurst, order):
    return reference.entries(reference.integration(mp.mpf(hurst) + 0.5, order), range(order))


def _weak_liouville(hurst, order):
    """Reversing time gives coefficients i and j the covariance (−1)^(i+j) (J q_i, J q_j)."""
    beta = mp.mpf(hurst) + 0.5
    images, products = mp.zeros(order), mp.zeros(order)
    for i in range(order):
        for k, term in enumerate(reference.image(reference.integration(beta, order), i)):
            images[i, k] = (-1) ** i * term
        for k in range(order):
            products[i, k] = 1 / (i + k + 2 * beta + 1)
    return mp.cholesky(images * products * images.T)


_MATRICES = {
    ("fbm", "strong"): _strong_fbm,
    ("fbm", "weak"): _weak_fbm,
    ("liouville", "strong"): _strong_liouville,
    ("liouville", "weak"): _weak_liouville,
}


@cache
def series_matrix(process, method, hurst, order):
    """What turns V into Legendre coefficients on [0, 1]."""
    with reference.precision(order):
        return reference.floats(_MATRICES[process, method](hurst, order))


def _subfractional(hurst, times):
    """That of (B(t) + B(−t)) / √2, for fBm on the whole line."""
    both = np.concatenate([times, np.negative(times)])
    powers = np.abs(both) ** (2 * hurst)
    whole = (
        np.add.outer(powers, powers) - np.abs(np.subtract.outer(both, both)) ** (2 * hurst)
    ) / 2
    return whole.reshape(2, len(times), 2, -1).sum(axis=(0, 2)) / 2


def _stationary(hurst, times):
    rows = [[mp.exp(-mp.power(3 * abs(mp.mpf(s) - t), 2 * hurst)) for t in times] for s in times]
    return np.array(rows, float)


EXACT = {
    "fbm": fbm_covariance,
    "liouville": liouville_covariance,
    "subfractional": _subfractional,
    "stationary": _stationary,
    "ornstein_uhlenbeck": lambda hurst, times: spectra.closed_matrix("ou", hurst, 3, times),
    "tempered": lambda hurst, times: spectra.closed_matrix("tempered", hurst, 2, times),
    "arfima": lambda hurst, times: arfima.path_covariance((0.5, -0.2), (0.3,), hurst, times),
}


def name_of(process):
    """A user's process goes by the name of its class."""
    if isinstance(process, str):
        return process
    return getattr(process, "name", type(process).__name__.lower())


def covariance(hurst, times, /, process="fbm", method="exact", order=None, **_):
    """Of paths on [0, 1] that were drawn with these options."""
    if method == "exact":
        return EXACT[name_of(process)](hurst, times)
    factor = basis(order, times) @ series_matrix(process, method, hurst, order)
    return factor @ factor.T


def _changing(hursts, times):
    """Of an H that changes with time. Each H is that of the step which ends at its time."""
    if times[0] > 0:
        return spectra.changing_matrix(hursts, times)
    return np.pad(spectra.changing_matrix(hursts[1:], times[1:]), (1, 0))


def unconditioned(paths, times, /, correlation=None, **options):
    """The covariance at these times of what a DataArray holds, for the H that label it.

    Its rows run over the components, and within each over the times. If each sample has its own
    H, there is a matrix for each.
    """
    hursts = np.ravel(paths.H)
    if correlation is None:
        correlation = np.eye(paths.sizes.get("component", 1))
    if paths.H.dims == ("component",) and options.get("process") == "liouville":
        return joint_liouville_covariance(hursts, correlation / liouville_coherence(hursts), times)
    if paths.H.dims == ("component",):
        return spectra.joint_matrix(hursts, correlation, times).reshape(
            hursts.size * len(times), -1
        )
    if paths.H.dims == ("t",):
        return np.kron(correlation, _changing(hursts, times))
    distinct, places = np.unique(hursts, return_inverse=True)
    matrices = np.kron(correlation, [covariance(hurst, times, **options) for hurst in distinct])
    return matrices[places] if paths.H.dims == ("sample",) else matrices.squeeze(0)


def moments(paths, /, given=None, **options):
    """The mean and the covariance of a DataArray of one H, or whose H varies."""
    times = paths.t.values
    if given is None:
        return 0.0, unconditioned(paths, times, **options)
    observed = np.ravel(given[0])
    errors = given[2] if len(given) == 3 else 0
    every = np.union1d(times, observed)
    prior = unconditioned(paths, every, **options)
    starts = np.arange(0, len(prior), len(every))[:, None]  # of each component's rows
    drawn = np.ravel(starts + every.searchsorted(times))
    seen = np.ravel(starts + every.searchsorted(observed))
    values = np.broadcast_to(given[1], (len(starts), len(observed))).ravel()
    cross = prior[np.ix_(seen, drawn)]
    gain = np.linalg.solve(prior[np.ix_(seen, seen)] + errors**2 * np.eye(len(seen)), cross).T
    return gain @ values, prior[np.ix_(drawn, drawn)] - gain @ cross


class Distance:
    """How far rows are from a Gaussian law, in the standard errors of independent draws."""

    def __init__(self, mean, covariance):
        """`covariance` is one matrix, or one for each row."""
        sizes, self._directions = np.linalg.eigh(covariance)
        self._random = np.atleast_2d(sizes > 1e-12 * sizes[..., -1:]).all(axis=0)
        self._deviations = np.sqrt(sizes[..., self._random])
        self._mean = mean

    def __call__(self, paths, independent=True, scale=1.0):
        """With `scale`, from the law whose deviations are that many times larger."""
        rows = paths.reshape(len(paths), -1) - self._mean
        if self._directions.ndim == 2:
            turned = rows @ self._directions
        else:
            turned = np.einsum("si,sij->sj", rows, self._directions)
        if np.abs(turned[:, ~self._random]).max(initial=0) > 1e-5 * self._deviations.max():
            return np.inf
        white = turned[:, self._random] / (scale * self._deviations)
        count, rank = white.shape
        squares = white**2
        errors = (white.T @ white / count - np.eye(rank)) * np.sqrt(count / (1 + np.eye(rank)))
        errors = errors[np.triu_indices(rank)]
        return max(
            np.abs(errors).max(),
            (np.mean(errors**2) - 1) * np.sqrt(errors.size / 2),
            np.abs(white.mean(axis=0)).max() * np.sqrt(count),
            abs(np.mean(squares) - 1) * np.sqrt(white.size / 2),
            abs(np.mean(squares**2) - 3) * np.sqrt(white.size / 96),
            abs(np.mean(white[1:] * white[:-1])) * np.sqrt(white.size) * independent,
        )
