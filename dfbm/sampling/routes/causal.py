"""The causal route of `exact`: any law on any times, O(n) a path.

It is the dense route's formula, with the Cholesky factor T as a recursion (`linalg.skeleton`). A
law that has no kernel on white noise is drawn here whichever of the two routes it names, by the
factor that `linalg.search` finds for it.

With `brownian`, steps of W and B alternate, W first. So W's normals are its own increments, the
same for every H. `coupling.Driver` makes them, and ξ, the part of V that they leave over. If E is
the covariance of B's normals with V, and Q = E (I − NᵀN)^(−½), those are Q ξ + (I − Q Qᵀ)^½ z.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dfbm.devices.choice import to_host
from dfbm.kernels.blas import one_blas_thread
from dfbm.laws.observations import FittedParameters
from dfbm.laws.process import Volterra
from dfbm.laws.user_process import UserProcess
from dfbm.linalg.conditional import Conditional, StepObservations
from dfbm.linalg.factor import PackedFactor, SamplingFactor, conditional_factor
from dfbm.linalg.search import FEW_STEPS, factor_entries, find_factor
from dfbm.linalg.skeleton import causal_entries
from dfbm.linalg.validation import causal_factor
from dfbm.model import AnyArray, Array, Indices, Mask
from dfbm.model.arguments import require_in_float32
from dfbm.model.progress import as_half
from dfbm.sampling.coupling import (
    CoefficientSwap,
    Driver,
    Loading,
    driver_deviations,
    driver_loading,
    functionals,
    mode_steps,
    on_increments,
    orthonormalise,
    pad_to_order,
)
from dfbm.sampling.description import Description
from dfbm.sampling.route import ExactSampler, Footprint, Route, Sampler, padded
from dfbm.sampling.tile import Stream, Tile

DENSE = "dense"  # the name of the other route, and of the algorithm with a dense factor
_MAX_STEPS = 2**20
_NEGLIGIBLE_START = 1e-12  # a variance at t = 0, over the largest, that is only rounding
_NOT_FITTED = FittedParameters(sigma=1.0, drift=0.0, breaks=[])


# The factor of a run's law, and the law of its paths given its observations.


def _require_start_at_zero(description: Description, hurst: float) -> None:
    """Refuse an H at which the process is random at t = 0, if the run takes it to be 0 there.

    Whether it is was settled at other values of H, such as the first of a list along `sample`.
    """
    process = description.process
    times = description.factor_grid.times
    if process.random_start or times[0] > 0:
        return
    at_zero = process.variance(hurst, times[:1])[0]
    if at_zero > 0 and at_zero > _NEGLIGIBLE_START * process.variance(hurst, times).max():
        raise process.fault(
            hurst,
            "has a variance at t = 0, though it has none at the H for which the run was set up: "
            "leave t = 0 out of the times, or put this H first",
        )


def prior_factor(description: Description, hurst: float) -> SamplingFactor:
    """Return the factor of the run's steps at this H, before any conditioning.

    Its steps end at `description.random_times`, which include those of the observations.
    """
    process = description.process
    if description.law.has_kernel:
        assert isinstance(process, Volterra)
        scale = description.time_unit**hurst
        times = description.unit_times()
        return causal_factor(process, hurst, times, scale, driven=description.brownian)
    if isinstance(process, UserProcess):
        process.require_unchanged(hurst, description.grid.times)
    _require_start_at_zero(description, hurst)
    return find_factor(description.law, hurst, description.random_times())


def _observations_at(times: Array, description: Description, hurst: float) -> StepObservations:
    """Return what the observations say of the path, less its drift, at each of these times."""
    given = description.law.given
    assert given is not None
    fitted = given.fitted or _NOT_FITTED
    places = times.searchsorted(given.times)
    is_random = given.times >= times[0]
    values = np.zeros((len(given.values), len(times)))
    noise = np.full(len(times), np.inf)
    values[:, places[is_random]] = (given.values - fitted.drift * given.times)[:, is_random]
    noise[places[is_random]] = given.noise[is_random]
    if not description.process.self_similar and not given.fitted:
        is_fixed = description.process.variance(hurst, times) == 0  # as at a bridge's end
        values[:, is_fixed] = 0
        noise[is_fixed] = 0
    unlinked = np.isin(np.arange(len(times)), places[fitted.breaks])
    if fitted.step_noise:
        return _observed_steps(values, places, unlinked, fitted.step_noise)
    return StepObservations(values, noise, unlinked)


def _observed_steps(sums: Array, places: Indices, unlinked: Mask, noise: float) -> StepObservations:
    """Return observations of single steps, from their running sums at some places."""
    ends = places[1:][~unlinked[places[1:]]]
    steps = np.zeros(sums.shape)
    steps[:, ends] = sums[:, ends] - sums[:, ends - 1]
    errors = np.full(len(unlinked), np.inf)
    errors[ends] = noise
    errors[0] = 0  # the level does not matter, so the path starts at 0
    return StepObservations(steps, errors, np.zeros(len(unlinked), bool), of_steps=True)


@dataclass(frozen=True, eq=False)
class Posterior:
    """The law of a run's paths at one H, given its observations."""

    conditional: Conditional  # over the steps of the prior factor
    places: Indices  # of the run's times among those steps; −1 for a start at 0
    mean: Array  # (component, time), at the run's times

    @classmethod
    def build(cls, description: Description, hurst: float) -> Self:
        """Factorise the prior at the run's times and the observed ones, and condition it."""
        given = description.law.given
        assert given is not None
        fitted = given.fitted or _NOT_FITTED
        with as_half(0):
            factor = prior_factor(description, hurst)
        times = description.factor_grid.times[-len(factor.deviations) :]
        if given.fitted:  # the path has no known level, which is one more unknown before its steps
            times = np.append(-1.0 if description.process.random_start else 0.0, times)
        with as_half(1):
            conditional = factor.condition(
                _observations_at(times, description, hurst), fitted.sigma
            )

        run_times = description.grid.times
        places = times.searchsorted(run_times, "right") - 1
        with_zero_last = np.pad(conditional.mean(), ((0, 0), (0, 1)))
        mean = with_zero_last[:, places] + fitted.drift * run_times
        # An exact observation is reproduced to the last bit.
        is_pinned = conditional.pinned[times.searchsorted(given.times)]
        exact = (given.noise == 0) & is_pinned & np.isin(given.times, run_times)
        mean[:, run_times.searchsorted(given.times[exact])] = given.values[:, exact]
        return cls(conditional, places, mean)

    @property
    def random_columns(self) -> Indices:
        """The run's times at which a path is not known."""
        return np.flatnonzero(~np.append(self.conditional.pinned, True)[self.places])


# The samplers


def is_driver(description: Description, hurst: float | None) -> bool:
    """Return whether the sampler of this H must give the run's Brownian motion itself."""
    if hurst is None:
        return True
    process = description.process
    return description.brownian and isinstance(process, Volterra) and process.is_its_driver(hurst)


def fixed_columns(description: Description, hurst: float) -> Indices:
    """Return where the process is 0, as a bridge is at its end. A factor leaves rounding there."""
    if description.process.self_similar:
        return np.empty(0, np.intp)
    return np.flatnonzero(description.process.variance(hurst, description.random_times()) == 0)


class _BrownianSampler(ExactSampler):
    """The driving Brownian motion: the running sums of the driver's increments."""

    def __init__(self, description: Description, hurst: float | None) -> None:
        super().__init__(description, hurst)
        self.count = description.grid.steps
        self._deviations = driver_deviations(description)
        self._driver = Driver(description, driver_loading(description))
        self.nbytes = self._deviations.nbytes + self._driver.nbytes

    def fill_random(self, tile: Tile, out: Array) -> None:
        tile.device.running_sums(self._driver.normals(tile), self._deviations, out)


class FactorSampler(ExactSampler):
    """Paths T z + (V + z · weights) · modes, from a factor T. With a driver, ξ stands for V."""

    def __init__(
        self,
        description: Description,
        hurst: float,
        factor: SamplingFactor,
        shown: Indices | None = None,
    ) -> None:
        """`shown` are the steps of a conditional factor that end at the run's times."""
        super().__init__(description, hurst)
        self.factor = factor
        self.count = len(factor.deviations)
        self._fixed = fixed_columns(description, hurst) if shown is None else np.empty(0, np.intp)
        self._driver = None
        of_driver = None
        if description.brownian:
            of_driver = driver_loading(description)
            self._driver = Driver(description, of_driver)
        self._swap = None
        if description.order and description.path_coupling:
            self._swap = self._make_swap(self._path_directions(shown), -np.eye(description.order))
        elif description.order:
            loading = self._noise_loading(hurst, of_driver)
            del of_driver
            self._swap = self._make_swap(loading.matrix, loading.feedback())
        parts = (factor, self._driver, self._swap)
        self.nbytes = sum(part.nbytes for part in parts if part is not None)

    def _path_directions(self, shown: Indices | None) -> Array:
        """Return Qᵀ, the directions of z that the path's own coefficients measure."""
        order = self.description.order
        if shown is None:
            weights = functionals(self.count, order)
        else:
            at_shown = functionals(len(shown), order)
            weights = np.zeros((len(at_shown), self.count))
            weights[:, shown] = at_shown
        (rows,) = self.factor.transposed(on_increments(weights))
        directions, _ = orthonormalise(rows)
        return np.ascontiguousarray(pad_to_order(directions, order))

    def _noise_loading(self, hurst: float, of_driver: Loading | None) -> Loading:
        """Return the covariance of the path's normals with V, or with a driver's ξ."""
        process = self.description.process
        assert isinstance(process, Volterra)
        if of_driver is None:
            return Loading(self.factor.whiten(mode_steps(self.description, process, hurst)))
        rows = self.factor.whiten(mode_steps(self.description, process, hurst), of_driver.matrix)
        return Loading(of_driver.inverse_root() @ rows)

    def _make_swap(self, directions: Array, feedback: Array) -> CoefficientSwap:
        """Return the swap along these directions of z. `feedback` takes z's part out of V."""
        from dfbm.kernels.product import Matrix

        weights = Matrix((feedback @ directions).T)
        modes = np.empty(directions.shape)
        normals = [np.zeros(modes.shape), directions] if self._driver else [directions]
        self.factor.colour(normals, modes)
        return CoefficientSwap(weights=weights, modes=Matrix(modes))

    def causal_factor(self, component: int) -> PackedFactor | None:
        is_plain = self._swap is None and not len(self._fixed)
        return self.factor if is_plain and isinstance(self.factor, PackedFactor) else None

    def fill_random(self, tile: Tile, out: Array) -> None:
        z = tile.normals(Stream.REMAINDER, self.count)
        normals = [self._driver.normals(tile), z] if self._driver else [z]
        tile.device.colour(self.factor, normals, out)
        if self._swap:
            target = self._driver.residual_coefficients(tile) if self._driver else tile.noise
            self._swap.apply(tile, target, z, out)
        if len(self._fixed):
            out[:, tile.device.constant(self._fixed)] = 0


class _ConditionedSampler(Sampler):
    """Conditioned paths about their mean, from the first time left random to the run's last."""

    def __init__(self, description: Description, hurst: float) -> None:
        super().__init__(description, hurst)
        posterior = Posterior.build(description, hurst)
        if description.dtype == "float32":  # a steep pair of values may carry it far past them
            size = float(np.abs(posterior.mean).max())
            require_in_float32("the mean of the paths with these given values", size)
        self.mean = posterior.mean
        # The column of the inner sampler for each of the run's times. Column −1 holds zeros.
        self._columns = np.full(description.grid.size, -1)
        self._inner = None
        self.nbytes = posterior.mean.nbytes + self._columns.nbytes
        random_columns = posterior.random_columns
        places = posterior.places[random_columns]
        if len(places):
            start = int(posterior.conditional.pinned.argmin())
            factor = conditional_factor(posterior.conditional, start, places[-1] + 1)
            del posterior
            self._columns[random_columns] = places - start
            self._inner = FactorSampler(description, hurst, factor, shown=places - start)
            self.nbytes += self._inner.nbytes

    def fill(self, tile: Tile, out: AnyArray) -> None:
        values = tile.per_sample("paths", 1 + (self._inner.count if self._inner else 0))
        values[:, -1] = 0
        if self._inner:
            self._inner.fill_random(tile, values[:, :-1])
        out[:] = values.take(tile.device.constant(self._columns), axis=1)


class _JointSampler(Sampler):
    """Components that share one factor, in which their steps are interleaved. It fills them all."""

    def __init__(self, description: Description, hurst: float) -> None:
        super().__init__(description, hurst)
        self.factor = prior_factor(description, hurst)
        self.nbytes = self.factor.nbytes

    def fill(self, tile: Tile, out: AnyArray) -> None:
        steps = self.description.grid.steps
        width = self.description.law.components
        normals = tile.per_sample("joint", steps * width)
        paths = tile.per_sample("paths", steps * width)
        for component in range(width):
            tile.move(tile.first, tile.rows, component)
            normals[:, component::width] = tile.normals(Stream.REMAINDER, steps)
        tile.device.colour(self.factor, [normals], paths)
        out[..., :-steps] = 0
        out[..., -steps:] = paths.reshape(-1, steps, width).swapaxes(1, 2)


class _PerSampleSampler(ExactSampler):
    """Each sample has its own H, and so its own factor. Those of a tile that agree share it."""

    def __init__(self, description: Description, hurst: float) -> None:
        super().__init__(description, hurst)
        self.count = len(description.random_times())
        self.nbytes = prior_factor(description, hurst).nbytes  # it fails now, if it is going to

    def fill_random(self, tile: Tile, out: Array) -> None:
        device = tile.device
        z = tile.normals(Stream.REMAINDER, self.count)
        hursts = to_host(tile.hursts)
        out[:] = 0
        with one_blas_thread():
            for hurst in np.unique(hursts[np.isfinite(hursts)]).tolist():
                rows = device.array(np.flatnonzero(hursts == hurst))
                paths = device.empty((len(rows), self.count))
                device.colour(prior_factor(self.description, hurst), [z[rows]], paths)
                paths[:, device.array(fixed_columns(self.description, hurst))] = 0
                out[rows] = paths


# The route


def _unconditioned_footprint(description: Description, *, has_kernel: bool) -> Footprint:
    """Return the memory of a sampler that holds the prior factor, on all the factor's times."""
    grid = description.factor_grid
    times = grid.times[-grid.steps :]
    steps = padded(grid.steps)
    order = description.order
    inputs = 2 if description.brownian else 1
    swap = 2 * steps * 32 * -(-order // 32)  # two matrices, in panels of 32 columns
    driver = swap + 2 * padded(order) ** 2 + steps
    # While it is built: a few arrays of the swap's size, and a few dozen entries for each step.
    setup = (2 * inputs + 1) * order * steps + (24 + 16 * inputs) * steps + 2**20
    per_row = inputs * steps + 200  # the normals, and the recursion's state
    if description.brownian and order:
        per_row += steps
    if has_kernel:
        factor = causal_entries(times, inputs)
    else:
        factor = factor_entries(description.law, times)
        width = description.law.joint_components
        # A covariance alone is checked against whole rows of itself.
        checked = 2**21 * width if isinstance(description.process, Volterra) else 2**25
        per_row += 3 * width * steps
        setup += 48 * width**2 * steps + min(checked, 12 * (width * steps) ** 2)
    if description.hurst_per_sample:  # each task builds its own factors
        return Footprint(
            kept=factor,
            setup=setup,
            per_row=per_row,
            per_tile=factor + setup,
            per_gpu_row=2 * steps,
        )
    kept = factor + swap + (driver if description.brownian else 0)
    return Footprint(kept=kept, setup=setup, per_row=per_row, driver=driver, as_built=factor)


def _conditioned_footprint(description: Description) -> Footprint:
    """Return the memory of a conditioned sampler. Its set-up holds the prior's factor too."""
    prior = _unconditioned_footprint(description, has_kernel=description.law.simple.has_kernel)
    grid = description.factor_grid
    factor = factor_entries(description.law, grid.times[-grid.steps :])
    steps = padded(grid.steps)
    return Footprint(
        kept=prior.kept + factor // 4 + 4 * steps,
        setup=prior.setup + 4 * factor,
        per_row=prior.per_row + steps,
        per_gpu_row=steps,
        as_built=factor,
    )


class CausalRoute(Route):
    """Draws every exact law, up to about a million steps."""

    name = "causal"
    on_request = True
    store_format = 2
    least_rows = 48
    tile_limit = 48 * 8 * (_MAX_STEPS + 256)  # fewer rows would wait for the factor to be read

    def takes(self, description: Description) -> bool:
        return not description.method.truncated

    def exceeded_limit(self, description: Description) -> str | None:
        law = description.law
        process = law.process
        hurst = float(law.hursts.max())
        if isinstance(process, Volterra) and hurst > process.max_causal_hurst:
            return (
                f"the causal route is limited to hurst {process.max_causal_hurst} for process "
                f"{process.name!r}, got {hurst}"
            )
        limit = _MAX_STEPS // law.joint_components
        steps = description.grid.steps
        if steps <= limit:  # the times of a longer grid could fill the memory
            steps = description.factor_grid.steps
        if steps <= limit:
            return None
        if law.given:
            return f"given is limited to {limit:,} times, the run's included; got {steps:,}"
        return (
            f"the causal route is limited to {limit:,} steps, got {steps:,}; only fbm at even "
            "times, without brownian and with route unset, goes further"
        )

    def algorithm(self, description: Description, hurst: float) -> str:
        if not description.law.has_kernel and description.factor_grid.steps <= FEW_STEPS:
            return DENSE
        return self.name

    def build(self, description: Description, hurst: float | None) -> Sampler:
        if hurst is None or is_driver(description, hurst):
            return _BrownianSampler(description, hurst)
        if description.hurst_per_sample:
            return _PerSampleSampler(description, hurst)
        if description.law.given:
            return _ConditionedSampler(description, hurst)
        if description.law.is_joint:
            return _JointSampler(description, hurst)
        return FactorSampler(description, hurst, prior_factor(description, hurst))

    def footprint(self, description: Description) -> Footprint:
        if description.law.given:
            return _conditioned_footprint(description)
        return _unconditioned_footprint(description, has_kernel=description.law.has_kernel)


CAUSAL = CausalRoute()
