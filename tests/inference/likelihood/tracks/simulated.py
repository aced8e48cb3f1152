"""Tracks as a camera gives them, with the axes (track, component, frame). None of it uses dfbm."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tests.inference.likelihood import dense

CAMERA = {"noise": True, "exposure": 1}
_INSTANTS = 16  # in a frame


def tracks(hurst, count, frames, seed=1, sigma=1.0, noise=0.0, exposure=0.0, components=2):
    """Exact fBm from dense factors."""
    times = np.arange(float(frames))
    paths = dense.paths(hurst, count * components, times, seed, exposure, noise / sigma)
    return sigma * paths.reshape(count, components, frames)


def trapped(count, frames, seed=1, relaxation=5.0, noise=0.3, exposure=1):
    """Brownian beads with sigma 1 in a harmonic trap, which relaxes in so many frames."""
    rng = np.random.default_rng(seed)
    kept = np.exp(-1 / relaxation / _INSTANTS)
    kicks = rng.normal(0, np.sqrt(relaxation / 2), (count, 2, frames * _INSTANTS))
    kicks[..., 1:] *= np.sqrt(1 - kept**2)
    instants = lfilter([1], [1, -kept], kicks).reshape(count, 2, frames, _INSTANTS)
    seen = instants.mean(axis=-1) if exposure else instants[..., 0]
    return seen + rng.normal(0, noise, seen.shape)


def switching(count, segments, seed=1, noise=0.0, exposure=0.0, components=2):
    """Independent stretches of (steps, H, sigma), end to end."""
    rng = np.random.default_rng(seed)
    steps = [
        np.diff(tracks(hurst, count, length + 1, rng, sigma, 0, exposure, components))
        for length, hurst, sigma in segments
    ]
    paths = np.pad(np.concatenate(steps, axis=-1).cumsum(axis=-1), ((0, 0), (0, 0), (1, 0)))
    return paths + rng.normal(0, noise, paths.shape)


def flowing(paths, velocities):
    """The same tracks with a velocity for each component, or for each track and component."""
    return paths + np.asarray(velocities)[..., None] * np.arange(paths.shape[-1])


def table(paths, kept=1.0, seed=1):
    """A tracker's table, in the order of the frames. It misses all but a share of the positions."""
    count, _, frames = paths.shape
    rows = pd.MultiIndex.from_product([10 + 3 * np.arange(count), range(frames)])
    columns = dict(zip("xyz", np.moveaxis(paths, 1, 0).reshape(-1, len(rows)), strict=False))
    frame = pd.DataFrame(columns, rows.set_names(["particle", "frame"])).reset_index()
    return frame.sample(frac=kept, random_state=seed).sort_values("frame", ignore_index=True)
