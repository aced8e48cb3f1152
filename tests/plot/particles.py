"""Tracks of particles for the tests of figures and of the command. None of it uses dfbm."""

import numpy as np
import pandas as pd


def walks(count, length, coordinates=2):
    """Random walks from the origin, with H = ½ and D = ½, as (track, coordinate, time)."""
    steps = np.random.default_rng(1).normal(size=(count, coordinates, length - 1))
    return np.pad(steps.cumsum(axis=-1), ((0, 0), (0, 0), (1, 0)))


def sped_up(values, frame, factor=10):
    """The same tracks, with larger steps after a frame."""
    change = values[..., frame, None]
    return np.where(
        np.arange(values.shape[-1]) > frame, change + factor * (values - change), values
    )


def long_table(values):
    """A row for each particle and frame. The particles are named p0, p1 and so on."""
    count, _, length = values.shape
    names = np.repeat([f"p{number}" for number in range(count)], length)
    coordinates = dict(zip("xyz", np.swapaxes(values, 0, 1).reshape(-1, len(names)), strict=False))
    return pd.DataFrame({"particle": names, "frame": np.tile(range(length), count)} | coordinates)
