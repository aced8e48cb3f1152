"""The laws of the family, from their spectral densities. It imports nothing of dfbm.

With w(H) = Γ(2H + 1) sin πH, fBm has the density w |ω|^(−1−2H) / 2π. OU divides that of its noise
by θ² + ω², and tempering puts λ² + ω² for ω².
"""

from functools import cache, partial

import mpmath as mp
import numpy as np


def weight(hurst):
    return mp.gamma(2 * hurst + 1) * mp.sinpi(hurst)


def _cosine_transform(density, lag):
    """∫ density(ω) cos(ω lag) over ω > 0, along a ray on which the cosine decays."""
    ray = mp.expjpi(0.25)

    def integrand(x):  # in ln ω, since both ends are slow
        omega = ray * mp.exp(x)
        decay = mp.expj(omega * lag) if abs(omega * lag) < 200 else 0
        return (density(omega) * decay * omega).real

    return mp.quad(integrand, [-mp.inf, -100, -20, -5, 0, 3, 6, 10, 20, 100, mp.inf])


@cache
def ou(hurst, theta, lag):
    with mp.workdps(25):
        h = mp.mpf(hurst)
        found = _cosine_transform(lambda w: w ** (1 - 2 * h) / (theta**2 + w**2), lag)
        return weight(h) / mp.pi * found


@cache
def _tempered_level(hurst, rate, lag):
    with mp.workdps(25):
        h = mp.mpf(hurst)
        return weight(h) / mp.pi * _cosine_transform(lambda w: (rate**2 + w**2) ** (-h - 0.5), lag)


def tempered_variance(hurst, rate, lag):
    with mp.workdps(25):
        return 2 * (_tempered_level(hurst, rate, 0) - _tempered_level(hurst, rate, lag))


def ou_matrix(hurst, theta, times):
    return np.array([[ou(hurst, theta, abs(s - t)) for t in times] for s in times], float)


def tempered_matrix(hurst, rate, times):
    lags = np.abs(np.subtract.outer(times, times))
    variance = np.vectorize(lambda lag: float(tempered_variance(hurst, rate, lag)))
    return (np.add.outer(variance(times), variance(times)) - variance(lags)) / 2


def coherence(a, b):
    return float(mp.sqrt(weight(a) * weight(b)) / weight((a + b) / 2))


def steps_by_quadrature(a, b, first, second):
    """The covariance of increments over two intervals, at the indices a and b, from one noise."""
    (p, q), (r, s) = first, second

    def integrand(w):
        waves = (
            mp.cos(w * (s - q)) + mp.cos(w * (r - p)) - mp.cos(w * (s - p)) - mp.cos(w * (r - q))
        )
        return waves * w ** (-1 - a - b)

    found = mp.quad(integrand, [0, 1]) + mp.quadosc(integrand, [1, mp.inf], period=2 * mp.pi)
    return float(mp.sqrt(weight(a) * weight(b)) / mp.pi * found)


def changing_matrix(hursts, times):
    """Of the values at these positive times, summed over all pairs of steps in long doubles."""
    edges, h = np.append(0, times).astype(np.longdouble), np.asarray(hursts, np.longdouble)
    (starts, ends), power = (edges[:-1], edges[1:]), np.add.outer(h, h)

    def term(s, t):
        return np.abs(np.subtract.outer(s, t)) ** power

    steps = term(starts, ends) + term(ends, starts) - term(starts, starts) - term(ends, ends)
    weights = np.vectorize(cache(lambda x: float(weight(x))))
    own, means = weights(hursts), np.add.outer(hursts, hursts) / 2
    steps *= np.sqrt(np.outer(own, own)) / weights(means) / 2
    return steps.cumsum(axis=0).cumsum(axis=1).astype(float)


def joint_matrix(hursts, correlation, times):
    """Shaped (component, t, component, t)."""
    s, t = np.asarray(times)[:, None, None], np.asarray(times)
    power = np.add.outer(hursts, hursts)[:, None, :, None]
    shape = (s**power + t**power - np.abs(s - t) ** power) / 2
    return np.asarray(correlation)[:, None, :, None] * shape


@cache
def closed_ou(hurst, theta, lag):
    """The same as `ou`, from its closed form, whose terms cancel too much past θ lag = 150."""
    with mp.workdps(100):
        h, lag = mp.mpf(hurst), mp.mpf(lag)
        level = mp.gamma(2 * h + 1) * mp.mpf(theta) ** (-2 * h) / 2
        series = mp.hyp1f2(1, h + 0.5, h + 1, (theta * lag) ** 2 / 4)
        return level * mp.cosh(theta * lag) - lag ** (2 * h) * series / 2


@cache
def closed_tempered_variance(hurst, rate, lag):
    """The same as `tempered_variance`, from its closed form."""
    with mp.workdps(100):
        h, lag = mp.mpf(hurst), mp.mpf(lag)
        plateau = mp.gamma(1 + h) / mp.gamma(1 - h) * (mp.mpf(2) / rate) ** (2 * h)
        left = 2 * (rate * lag / 2) ** h * mp.besselk(h, rate * lag) / mp.gamma(h) if lag else 1
        return plateau * (1 - left)


def closed_matrix(name, hurst, rate, times):
    """Of "ou" or "tempered", from closed forms in so many digits that no lag is too short."""
    with mp.workdps(100):
        h, times = mp.mpf(hurst), [mp.mpf(t) for t in times]
        of_lag = partial(closed_ou if name == "ou" else closed_tempered_variance, h, rate)

        def entry(s, t):
            if name == "ou":
                return of_lag(abs(t - s))
            return (of_lag(s) + of_lag(t) - of_lag(abs(t - s))) / 2

        return np.array([[entry(s, t) for t in times] for s in times], float)
