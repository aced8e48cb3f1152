"""Find the factor of any law from its covariance alone: causal where it can be, and else dense.

The Cholesky factor is unique, so the two give the same samples. The ways to build it are tried from
the quickest to the most careful. If none reaches the stated accuracy, the run warns.

A user's formula may have a large rounding of its own, as one written with log Γ does. Differences
magnify that, and a skeleton of increments then takes it for rank. For such a formula the skeleton
is made of values, and leaves out all that lies below the measured rounding.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from dfbm.laws.increments import CovarianceIncrements, Increments, VariogramIncrements
from dfbm.laws.law import Law
from dfbm.laws.process import KnownProcess
from dfbm.laws.user_process import UserProcess
from dfbm.laws.variogram import VariogramProcess
from dfbm.linalg.dense import BATCH_ROWS, MAX_DENSE_STEPS, dense_bytes, dense_factor
from dfbm.linalg.factor import Block, InaccurateError, PackedFactor, SamplingFactor, pack_blocks
from dfbm.linalg.skeleton import causal_entries
from dfbm.linalg.validation import CheckedFactor, Discrepancy, checked_factor
from dfbm.model import Array
from dfbm.model.formatting import readable, time_text
from dfbm.model.progress import warn

FEW_STEPS = 256  # up to which a dense factor is quicker than a causal one
_MAX_UNPLANNED_DENSE = (
    3_000  # increments, up to which the dense factor fits in what a plan sets aside
)
_ENTRIES_PER_RANK = 4  # that one more number in the state adds to a factor, for each step
_CANCELLING = 1e-16  # a ratio of two variances at which the smaller is lost in their sum

# The rounding of a user's formula, relative to the largest variance.
_LEAST_ROUNDING = 2e-16
_NOTABLE_ROUNDING = 1e-13  # more than special functions have, and so worth naming
_MOST_ROUNDING = 1e-6  # more is a feature of the covariance
_MEASURED_POINTS = 128  # in a run along which the rounding is measured
_TRUNCATION = 16  # times the rounding, which a skeleton leaves out of a whole row
_ERROR_GROWTH = 300  # times the rounding, by which the finished factor may be off
_WORST_ACCURACY = 1e-5  # that is drawn, with a warning, and not refused
_SAME_SAMPLES = 1e-7  # of a path's scale, by which two factors of one law may differ


def factor_entries(law: Law, times: Array) -> int:
    """Return a bound on the entries of `find_factor`, unless the law's past has no low rank."""
    width = law.joint_components
    if len(times) <= FEW_STEPS:
        return (len(times) * width + 64) ** 2
    extra = _ENTRIES_PER_RANK * law.process.extra_rank * len(times)
    return int(law.simple.relative_rank * width**2 * causal_entries(times, 1)) + extra


def _scatter(values: Array, order: int) -> float:
    """Return the deviation of white noise that has the same differences of this order."""
    return float(np.diff(values, order).std() / math.sqrt(math.comb(2 * order, order)))


def _measure_rounding(process: KnownProcess, hurst: float, times: Array) -> float | None:
    """Return the scatter of the covariance about a smooth curve, over the largest variance.

    High differences remove the curve, and leave the rounding. If those of two orders disagree, or
    show a large scatter, the covariance is not smooth there, and the result is None.
    """
    span = times[-1] - times[0]
    step = span / max(len(times) - 1, 4 * _MEASURED_POINTS)
    run = times[-1] - step * np.arange(_MEASURED_POINTS)
    starts = np.array([times[0], times[len(times) // 4], times[0] + span / 2])
    starts = starts[starts <= times[0] + span / 2]
    rows = process.covariance(hurst, starts[:, None], run) / process.variance(hurst, times).max()
    coarse = max(_LEAST_ROUNDING, *(_scatter(row, 12) for row in rows))
    fine = max(_LEAST_ROUNDING, *(_scatter(row, 24) for row in rows))
    return fine if fine <= _MOST_ROUNDING and 1 / 3 < coarse / fine < 3 else None


class _RoundedValues(CovarianceIncrements):
    """The values at the steps' ends, which stand in for the steps while a skeleton is built."""

    differenced = True

    def __init__(self, process: KnownProcess, hurst: float, times: Array, rounding: float) -> None:
        super().__init__(process, hurst, times)
        variances = process.variance(hurst, times)
        self._left_out = _TRUNCATION * rounding * variances.max()
        if np.count_nonzero(times) <= MAX_DENSE_STEPS:
            # The dense factor can be built, so a seed must have that factor's samples. Rounding
            # moves them by its share of the variance that is new at each step.
            self._least_innovation = rounding / _SAME_SAMPLES
        else:
            self._least_innovation = 0.0
            # The rounding is that of the largest variance, so it weighs most beside the smallest.
            spread = math.sqrt(variances.max() / variances[variances > 0].min())
            allowed = min(_ERROR_GROWTH * rounding * spread, _WORST_ACCURACY)
            self.accuracy = max(self.accuracy, allowed)

    def block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        values = self.process.covariance(self.hurst, rows[:, 1:], columns[:, 1])
        return values, np.full(values.shape, self._left_out / len(columns))

    def difference(self, of_values: SamplingFactor) -> SamplingFactor:
        """Turn a recursion that gives these values into one that gives their differences.

        The state gains the block's last value.
        """
        from dfbm.kernels.recursion import MAX_STATE_SIZE

        deviations = of_values.deviations
        blocks = []
        for part, rank, matrix in of_values.located_blocks():
            if (
                rank >= MAX_STATE_SIZE
                or matrix[rank:].diagonal().min() ** 2 < self._least_innovation
            ):
                raise InaccurateError("the rounding of the covariance would show in the paths")
            steps = part.stop - part.start
            scales = deviations[part]  # any will do, and these keep the entries near 1
            values = matrix[:, :steps] * scales
            changes = np.diff(values, prepend=0.0) / scales
            converted = np.hstack([changes, values[:, -1:] / scales[-1], matrix[:, steps:]])
            if part.start:
                from_last_value = np.zeros(converted.shape[1])
                from_last_value[0] = -deviations[part.start - 1] / scales[0]
                converted = np.vstack([from_last_value, converted])
            if part.stop == len(deviations):
                converted = converted[:, :steps]
            blocks.append(Block(converted, steps))
        return PackedFactor(pack_blocks(blocks), deviations, 1, of_values.log_determinant)


class _FactorSearch:
    """Tries the factors of one law in turn, and keeps the first cause of failure for messages."""

    def __init__(self, law: Law, hurst: float, times: Array) -> None:
        self._process = law.process
        self._hurst = hurst
        self._times = times
        self._candidates = law.increments(hurst, times)
        self.increments = self._candidates[0]
        steps = int(np.count_nonzero(times))
        self._count = steps * self.increments.width
        self._is_long = steps > FEW_STEPS
        self._first_failure: InaccurateError | None = None
        self._rounding: float | None = None  # of a user's covariance, once that is measured

    def run(self) -> CheckedFactor:
        """Return the first factor that passes its check, or else the dense one."""
        process = self._process
        if checked := self._try_causal(self._candidates):
            return checked
        if isinstance(process, UserProcess):
            return self._factor_of_user_process(process)
        if isinstance(process, VariogramProcess) and process.analytic:
            return self._factor_of_variogram(process)
        return self._dense(self.increments)

    def _try_causal(
        self,
        candidates: Sequence[Increments],
        convert: Callable[[SamplingFactor], SamplingFactor] | None = None,
    ) -> CheckedFactor | None:
        """Return the first causal factor that passes its check. A short path does not try."""
        if not self._is_long:
            return None
        for increments in candidates:
            try:
                return checked_factor(increments, increments.shifts, convert=convert)
            except InaccurateError as error:
                # Without its traceback, whose frames hold the failed factor.
                self._first_failure = self._first_failure or error.with_traceback(None)
        return None

    def _factor_of_variogram(self, process: VariogramProcess) -> CheckedFactor:
        """Return the factor of a process whose very short steps have a slower, exact formula."""
        if self._count <= _MAX_UNPLANNED_DENSE:
            with suppress(InaccurateError):
                checked = dense_factor(self.increments)
                if checked.discrepancy.excess <= 1:
                    return checked
        careful = VariogramIncrements(process, self._hurst, self._times)
        return self._try_causal([careful]) or self._dense(careful)

    def _factor_of_user_process(self, process: UserProcess) -> CheckedFactor:
        """Return the factor of a formula that may round badly, or may be no covariance at all."""
        hurst = self._hurst
        times = self._times
        if self._count > _MAX_UNPLANNED_DENSE:
            self._measure_rounding()
            if self._rounding:
                values = _RoundedValues(process, hurst, times, self._rounding)
                if checked := self._try_causal([values], convert=values.difference):
                    return checked
        if self._count <= MAX_DENSE_STEPS:  # the dense factor would read only one triangle
            for start in range(0, len(times), BATCH_ROWS):
                stop = start + BATCH_ROWS
                process.require_symmetric(hurst, times[start:stop], times[:stop])
        else:  # name the fault, if the causal factor failed because this is no covariance
            probed_rows, _ = next(self.increments.probe_batches())
            process.require_symmetric(hurst, times[probed_rows], times)
            if self._first_failure and self._first_failure.step is not None:
                step = self._first_failure.step
                process.check(hurst, times[max(0, step - 100) : step + 20])
        return self._dense(self.increments)

    def _measure_rounding(self) -> None:
        with suppress(ValueError):  # the covariance need not be defined between the run's times
            self._rounding = _measure_rounding(self._process, self._hurst, self._times)

    def with_rounding(self, message: str) -> str:
        """Return the message, with a sentence on a user's formula if its rounding is large."""
        if (self._rounding or 0) < _NOTABLE_ROUNDING:
            return message
        return (
            f"{message}. Its formula has a rounding of about {self._rounding:.0e} of the largest "
            "variance, which may be the cause: write it in a form that does not cancel"
        )

    def _dense(self, increments: Increments) -> CheckedFactor:
        """Return the dense factor, which is the last resort, or explain why there is none."""
        self._check_dense_size()
        try:
            return dense_factor(increments)
        except InaccurateError as error:
            time = self._times[(error.step or 0) // increments.width]
        raise ValueError(self._explain_indefinite(time))

    def _check_dense_size(self) -> None:
        """Refuse a dense factor past its limit, and warn of one that takes much memory."""
        label = self._process.label
        count = self._count
        if count > MAX_DENSE_STEPS:
            refusal = (
                f"the causal route cannot draw {label} exactly on these times: "
                f"{self._first_failure}. The dense route, which could, is limited to "
                f"{MAX_DENSE_STEPS:,} steps, got {count:,}"
            )
            raise InaccurateError(self.with_rounding(refusal))
        if count > _MAX_UNPLANNED_DENSE and self._is_long:
            warning = (
                f"the linear-time algorithm does not reproduce the covariance of {label} on these "
                "times. The dense route draws it exactly instead, but takes about "
                f"{readable(dense_bytes(count))} to set up, which the plan does not count"
            )
            warn(self.with_rounding(warning))

    def _explain_indefinite(self, time: float) -> str:
        """Return why not even the dense factor exists, which failed at this time."""
        process = self._process
        if process.trusted:
            return (
                f"times near {time_text(time)} are too close together to tell apart at hurst "
                f"{self._hurst}"
            )
        message = str(process.indefinite(self._hurst, time))
        variances = process.variance(self._hurst, self._times)
        if variances[variances > 0].min(initial=np.inf) < _CANCELLING * variances.max():
            return (
                f"{message}. Its variances span so many powers of ten that its rounding may be the "
                "cause: write it in a form that does not cancel"
            )
        self._measure_rounding()
        return self.with_rounding(message)


def _misses_its_accuracy(increments: Increments, discrepancy: Discrepancy) -> bool:
    if discrepancy.relative <= increments.accuracy:
        return False
    # The steps of a rough path cancel. The stated limits of a law with a kernel allow for that.
    return isinstance(increments, CovarianceIncrements) or not discrepancy.excess <= 1


def find_factor(law: Law, hurst: float, times: Array) -> SamplingFactor:
    """Return the factor of the law's steps that end at these times, before any conditioning."""
    search = _FactorSearch(law, hurst, times)
    factor, discrepancy = search.run()
    if _misses_its_accuracy(search.increments, discrepancy):
        # An H for each sample would repeat the warning, unless its text is the same for all.
        where = f" at hurst {hurst:g}" if law.sweeps_hurst else ""
        bound = 10.0 ** math.ceil(math.log10(np.clip(discrepancy.relative, 1e-16, 1e300)))
        warning = (
            f"the covariance of {law.process.label}{where} is drawn on these times with an error "
            f"of up to {bound:.0e} of the two values' deviations, not the usual "
            f"{search.increments.accuracy:.0e}. {search.increments.why_inaccurate}"
        )
        warn(search.with_rounding(warning))
    return factor
