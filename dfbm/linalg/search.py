"""The factor of a law that has no kernel on white noise: causal where it can be, else full.

The Cholesky factor is unique, so the two give the same samples. The ways to build it are tried
from the quickest to the most careful. If none reaches the stated accuracy, the run warns.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from dfbm.laws.increments import (
    CovarianceIncrements,
    DifferencedIncrements,
    Increments,
    InterleavedIncrements,
    KernelIncrements,
    MultifractionalIncrements,
    VariogramIncrements,
)
from dfbm.laws.process import Volterra
from dfbm.laws.user_process import UserProcess
from dfbm.laws.variogram import VariogramProcess
from dfbm.linalg.dense import ROWS, full_bytes, full_factor
from dfbm.linalg.factor import Factor
from dfbm.linalg.size import MOST_DENSE, few_entries
from dfbm.linalg.skeleton import InaccurateError
from dfbm.linalg.validation import (
    CheckedFactor,
    Discrepancy,
    PathValues,
    checked_factor,
    measured_rounding,
)
from dfbm.model.formatting import readable, time_text
from dfbm.model.progress import warn
from dfbm.sampling.clock import random_times, unconditioned
from dfbm.sampling.description import Description

# A covariance's rounding, and the nugget: of elementary functions, and then of special ones.
_ROUNDINGS = (4e-16, 0.0), (4e-16, 2e-14), (3e-14, 5e-13)
_NOTABLE_ROUNDING = 1e-13  # more than those, and so worth naming
_CANCELLING = 1e-16  # a ratio of two variances at which the smaller is lost in their sum
_CAUSAL_SHIFTS = 0.0, 1e-13, 1e-11
_SMALL = 3_000  # increments, up to which the full factor fits in what a plan sets aside


def _candidates(description: Description, hurst: float) -> list[Increments]:
    process, times = description.process, random_times(description)
    if description.along == "t":
        return [MultifractionalIncrements(description.indices, times)]
    if description.joint:
        return [InterleavedIncrements(description.indices, description.correlation, times)]
    if isinstance(process, Volterra):
        return [KernelIncrements(process, hurst, times)]
    return [DifferencedIncrements(process, hurst, times, *each) for each in _ROUNDINGS]


class _FactorSearch:
    """It tries the factors of one law, and keeps the first cause of failure for the messages."""

    def __init__(self, description: Description, hurst: float) -> None:
        self._process = description.process
        self._hurst = hurst
        self._candidates = _candidates(description, hurst)
        self.law = self._candidates[0]
        self._count = description.grid.steps * self.law.width
        self._is_long = self._count > few_entries(description)
        self._cause = InaccurateError()
        self._rounding: float | None = None  # of a user's covariance, once that is measured

    def run(self) -> CheckedFactor:
        process, times = self._process, self.law.times
        if checked := self._causal(self._candidates):
            return checked
        if isinstance(process, UserProcess):
            return self._of_own(process)
        if isinstance(process, VariogramProcess) and process.analytic:
            if self._count <= _SMALL:
                with suppress(InaccurateError):
                    if (checked := full_factor(self.law)).discrepancy.excess <= 1:
                        return checked
            careful = VariogramIncrements(process, self._hurst, times)
            return self._causal([careful]) or self._full(careful)
        return self._full(self.law)

    def _causal(self, laws: Sequence[Increments]) -> CheckedFactor | None:
        """The first causal factor that passes its check. On few steps the full one is quicker."""
        if not self._is_long:
            return None
        for law in laws:
            try:
                return checked_factor(law, shifts=_CAUSAL_SHIFTS)
            except InaccurateError as error:
                if not self._cause.args:
                    self._cause = error.with_traceback(None)  # its frames hold the failed factor
        return None

    def _of_own(self, process: UserProcess) -> CheckedFactor:
        hurst, times = self._hurst, self.law.times
        if self._count > _SMALL:
            self._measure_rounding()
            laws = [PathValues(process, hurst, times, self._rounding)] if self._rounding else []
            if checked := self._causal(laws):
                return checked
        if self._count <= MOST_DENSE:
            for start in range(0, len(times), ROWS):
                process.require_symmetric(hurst, times[start : start + ROWS], times[: start + ROWS])
        else:  # name the fault, if the causal factor failed because this is no covariance
            process.require_symmetric(hurst, times[next(self.law.probe_batches())[0]], times)
            if (step := self._cause.step) is not None:
                process.check(hurst, times[max(0, step - 100) : step + 20])
        return self._full(self.law)

    def _measure_rounding(self) -> None:
        with suppress(ValueError):  # the covariance need not be defined between the run's times
            self._rounding = measured_rounding(self._process, self._hurst, self.law.times)

    def with_rounding(self, message: str) -> str:
        """The message, and a sentence on the rounding of a user's covariance if that is large."""
        if (self._rounding or 0) < _NOTABLE_ROUNDING:
            return message
        return (
            f"{message}. Its formula has a rounding of about {self._rounding:.0e} of the largest "
            "variance, which may be the cause: write it in a form that does not cancel"
        )

    def _full(self, law: Increments) -> CheckedFactor:
        self._announce_full()
        try:
            return full_factor(law)
        except InaccurateError as error:
            time = law.times[(error.step or 0) // law.width]
        raise ValueError(self._why_indefinite(time))

    def _announce_full(self) -> None:
        """Refuse a full factor past its limit, and warn of one that takes much memory."""
        label = self._process.label
        count = self._count
        if count > MOST_DENSE:
            refusal = (
                f"the causal route cannot draw {label} exactly on these times: {self._cause}. The "
                f"dense route, which could, is limited to {MOST_DENSE:,} steps, got {count:,}"
            )
            raise InaccurateError(self.with_rounding(refusal))
        if count > _SMALL and self._is_long:
            warning = (
                f"the linear-time algorithm does not reproduce the covariance of {label} on these "
                "times. The dense route draws it exactly instead, but takes about "
                f"{readable(full_bytes(count))} to set up, which the plan does not count"
            )
            warn(self.with_rounding(warning))

    def _why_indefinite(self, time: float) -> str:
        """Why not even the full factor exists, which failed at this time."""
        process = self._process
        if not isinstance(process, UserProcess):
            return (
                f"times near {time_text(time)} are too close together to tell apart at hurst "
                f"{self._hurst}"
            )
        message = str(process.indefinite(self._hurst, time))
        variances = process.variance(self._hurst, self.law.times)
        if variances[variances > 0].min(initial=np.inf) < _CANCELLING * variances.max():
            return (
                f"{message}. Its variances span so many powers of ten that its rounding may be the "
                "cause: write it in a form that does not cancel"
            )
        self._measure_rounding()
        return self.with_rounding(message)


def _misses_its_accuracy(law: Increments, discrepancy: Discrepancy) -> bool:
    if discrepancy.relative <= law.accuracy:
        return False
    # The steps of a rough path cancel. The stated limits of a law with a kernel allow for that.
    return isinstance(law, CovarianceIncrements) or not discrepancy.excess <= 1


def general_factor(description: Description, hurst: float) -> Factor:
    """The factor at the run's times, and at those of its observations if it has any."""
    process = description.process
    if isinstance(process, UserProcess) and not process.has_digest(
        process.digest, description.grid.times
    ):
        raise process.fault(hurst, "has changed since the Ensemble was made: make that again")
    search = _FactorSearch(unconditioned(description), hurst)
    factor, discrepancy = search.run()
    if _misses_its_accuracy(search.law, discrepancy):
        # An H for each sample would repeat the warning, unless its text is the same for all.
        where = "" if description.variation else f" at hurst {hurst:g}"
        bound = 10.0 ** math.ceil(math.log10(np.clip(discrepancy.relative, 1e-16, 1e300)))
        warning = (
            f"the covariance of {process.label}{where} is drawn on these times with an error of up "
            f"to {bound:.0e} of the two values' deviations, not the usual "
            f"{search.law.accuracy:.0e}. Digits are lost where steps are very short, or where the "
            "variance falls by many powers of ten"
        )
        warn(search.with_rounding(warning))
    return factor
