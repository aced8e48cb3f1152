"""What the paths are claimed to be: from their own attributes, and from the caller's options."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dfbm.compute.labels import Recipe, is_own
from dfbm.model import Array
from dfbm.model.arguments import check_real
from dfbm.model.given import Given
from dfbm.model.noise_kind import NoiseKind
from dfbm.model.process import KnownProcess
from dfbm.processes.laws import Law, Moved, ProcessLaw
from dfbm.processes.multifractional import Multifractional
from dfbm.processes.own import Own
from dfbm.verification.conditional_law import Conditioned
from dfbm.verification.differences import RelativeLaw


def require_judgeable(noise: NoiseKind, against: str | None) -> None:
    if noise.sequences:
        raise ValueError(
            f"cannot judge {noise.title} samples: they depend on one another by design, and the "
            "tests need independent ones. Verify the same ensemble with random noise, which "
            "shares its sampler"
        )
    if not noise.seeded and against != "process":
        raise ValueError(
            "cannot judge paths drawn from your own noise, whose law dfbm does not know. "
            "If its rows are independent standard normals, verify against 'process'"
        )


def check_sigma(sigma: object) -> float | None:
    """A scale, or None for one that is to be fitted."""
    if isinstance(sigma, str):
        if sigma != "fit":
            raise ValueError(f"sigma must be a number greater than 0 or 'fit', got {sigma!r}")
        return None
    return check_real("sigma", check_real("sigma", sigma, 0), 1e-100, 1e100)


@dataclass(frozen=True, eq=False)
class Claim:
    """A law for every H."""

    recipe: Recipe
    own: bool  # dfbm drew the paths
    against: str
    process: KnownProcess
    sigma: float | None  # None if it is fitted
    origin: float | None  # with `relative`, the time from which the paths are measured
    restarted: bool  # the process itself begins there
    steps: tuple[Array, Array] | None = None  # if H changes with time: the edges, and each step's H
    given: tuple[Given, Array] | None = None  # the observations, and the times they leave random
    listed_times: bool = False  # the caller gave the times, so a horizon cannot move them
    stated_times: bool = False  # the caller or the data say how the times are spaced

    @classmethod
    def of(
        cls,
        attrs: Mapping[Any, Any],
        against: str | None,
        process: KnownProcess | None,
        sigma: float | None,
        origin: float | None,
        same_start: bool,
        at_hand: KnownProcess | None = None,
    ) -> Self:
        own, recipe = is_own(attrs), Recipe.of(attrs).taking(at_hand).taking(process)
        drawn = claimed = recipe.process
        if process is not None and not (isinstance(drawn, Own) and drawn.is_of(process)):
            claimed = process
        claimed.require_at_hand()
        if against == "method" and not own:
            raise ValueError("against='method' needs dfbm's own data; these name no method")
        if against == "method" and claimed != drawn:
            raise ValueError(
                f"against='method' contradicts process={claimed.label!r}: these paths are "
                f"{drawn.label!r}"
            )
        require_judgeable(recipe.noise, against)
        against = against or ("method" if own and claimed == drawn else "process")
        return cls(recipe, own, against, claimed, sigma, origin, same_start and not own)

    @property
    def truncated(self) -> bool:
        """Whether the law is that of a series, and not of the process."""
        return self.against == "method" and self.recipe.method.truncated

    @property
    def anchors(self) -> Array:
        """The times from which the variance of the paths grows, in increasing order."""
        start = [self.origin or 0.0]
        return np.union1d(start, self.given[0].times) if self.given else np.array(start)

    def law(self, hurst: float, sigma: float = 1.0) -> Law:
        law = self.recipe.law(hurst) if self.truncated else ProcessLaw(self.process, hurst)
        if self.steps:  # another `hurst` than their mean moves them all
            edges, hursts = self.steps
            moved = np.clip(hursts + (hurst - hursts.mean()), hursts / 100, 0.99 + hursts / 100)
            law = Multifractional(edges, moved)
        if self.given:
            law = Conditioned(law, *self.given)
        if self.origin is not None:
            alike = self.restarted or (self.process.stationary_increments and not self.truncated)
            alike = alike and not self.steps
            at_zero = not self.process.variance(hurst, np.zeros(1))[0]
            law = Moved(law, 1, self.origin) if alike and at_zero else RelativeLaw(law, self.origin)
        return law if sigma == 1 else Moved(law, sigma)

    def __str__(self) -> str:
        name = self.process.title or self.process.label
        if self.truncated:
            name = f"the law of {self.recipe.method.name} at order {self.recipe.order}"
        if self.steps:
            name = "fBm's increments at each step's H"
        if self.sigma != 1:
            name += " at a fitted scale" if self.sigma is None else f" at sigma {self.sigma:g}"
        name += f", given {self.given[0]}" if self.given else ""
        return name + ", from each path's first point" * (self.origin is not None)
