"""`Identity`: how a store tells one user's function from another, without holding any code.

It is a digest of all that the function is made of, as `contents.py` lists it. Two things are left
out, since they say only how much the function has run: values that change whenever it is called,
such as a counter; and which entries a cache happens to have.
"""

import json
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

from dfbm.functionals.base import blocks_agree, try_on_samples
from dfbm.functionals.bytecode import text_hash
from dfbm.functionals.contents import (
    FunctionContents,
    Item,
    list_contents,
    readable_label,
)
from dfbm.functionals.libraries import UnidentifiableError
from dfbm.model import Block
from dfbm.sampling.description import Description, Stage

_PYTHON = f"{sys.implementation.name} {sys.version_info.major}.{sys.version_info.minor}"
_MAX_PARTS = 48  # that a store names one by one, for the sake of its messages
_MAX_CACHED = 64
_TRIAL_SAMPLES = 4
_MAX_DIFFERENCES = 4  # in a message


def _summaries(items: list[Item], name_of: Callable[[str], str]) -> dict[str, str]:
    """Group items by a name for their label. Return each group's number, or else "#" and a hash."""
    groups: dict[str, list[Item]] = {}
    for item in items:
        groups.setdefault(name_of(item.label), []).append(item)
    summaries = {}
    for name, group in groups.items():
        number = group[-1].number if len(group) <= 2 else None  # a name, and then its value
        summaries[name] = number or "#" + text_hash(repr([item.text for item in group]))[:16]
    return summaries


@dataclass(frozen=True, kw_only=True)
class Identity:
    """What a store records of a user's function."""

    digest: str  # of its instructions and values, under the version `python`
    python: str
    source_digest: str | None  # of its syntax trees and values, under any version
    changing: list[str]  # the labels of the values that are left out
    parts: dict[str, str]  # by label, a number or a hash of some of the others
    cached: dict[str, str]  # by label, a hash of some entries of its caches

    def __str__(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def parse(cls, text: str) -> Self:
        """Return the identity that `str` wrote."""
        return cls(**json.loads(text))


@dataclass(frozen=True, eq=False)
class Inspection:
    """A user's function as it is at present, to be recorded or compared with a record."""

    contents: FunctionContents
    changing: list[str]

    @classmethod
    def after_trial(cls, function: object, trial: Callable[[], object]) -> Self:
        """Inspect a function before and after a trial, which calls it on samples new to it.

        It must have been called before, so that whatever it sets up at first is there.
        """
        before = _summaries(list_contents(function).items, str)
        trial()
        contents = list_contents(function)
        after = _summaries(contents.items, str)
        changing = [label for label in before | after if before.get(label) != after.get(label)]
        if used := sorted(contents.generators.intersection(changing)):
            raise UnidentifiableError(
                f"it draws random numbers from {readable_label(used[0])}, so a sample could not be "
                "computed again. Take them from a further component of the paths, or seed a "
                "generator inside the function with each sample's number"
            )
        return cls(contents, changing)

    def identity(self, changing: Collection[str] | None = None) -> Identity:
        """Return the record of the function, without the values that have the labels `changing`."""
        changing = self.changing if changing is None else changing
        items = self.contents.without(changing)
        portable = [item.portable for item in items]
        parts = _summaries(items, readable_label)
        # Numbers and code come first, since it is mostly those that a user changes.
        named = sorted(parts, key=lambda label: parts[label][0] == "#" and "code" not in label)
        return Identity(
            digest=text_hash(repr([item.text for item in items])),
            python=_PYTHON,
            source_digest=None if None in portable else text_hash(repr(portable)),
            changing=list(changing),
            parts={label: parts[label] for label in named[:_MAX_PARTS]},
            cached=dict(list(self.contents.cached.items())[-_MAX_CACHED:]),
        )

    def differences(self, recorded: Identity) -> list[str]:
        """Return in words how a recorded function differs from this one: nothing, if it is this."""
        # The record says what is left out: a state may have stopped changing, as a full cache does.
        own = self.identity(recorded.changing)
        same_python = own.python == recorded.python
        has_sources = own.source_digest is not None and recorded.source_digest is not None
        if (same_python and own.digest == recorded.digest) or (
            has_sources and own.source_digest == recorded.source_digest
        ):
            return list(self._cache_differences(recorded))

        differences = list(self.part_differences(recorded))
        if differences:
            return differences[:_MAX_DIFFERENCES]
        if same_python:
            return ["other code, or other values that it reads"]
        if has_sources:
            return [f"other code, or values that differ from those under {recorded.python}"]
        return [
            f"written under {recorded.python}, whose code cannot be compared with that of "
            f"{own.python} since the function's source was not in a file or a notebook: use "
            f"{recorded.python}"
        ]

    def part_differences(self, recorded: Identity) -> Iterator[str]:
        """Yield in words each part that a record names, and that differs in this function."""
        parts = _summaries(self.contents.without(recorded.changing), readable_label)
        for label, old in recorded.parts.items():
            new = parts.get(label, old)
            if new == old or (label.startswith("the code of") and recorded.python != _PYTHON):
                continue
            if old.startswith("#") or new.startswith("#"):
                yield f"{label} differs"
            else:
                yield f"{label} {old}, not {new}"

    def _cache_differences(self, recorded: Identity) -> Iterator[str]:
        cached = self.contents.cached
        labels = [label for label, old in recorded.cached.items() if cached.get(label, old) != old]
        for cache in dict.fromkeys(label.rpartition(" #")[0] for label in labels):
            yield f"{readable_label(cache)} holds other values under the same keys"


# The stages of a run that is stored


@dataclass(eq=False)
class _IdentifiedCompute:
    """The `compute` of a user's stage, with what its function was when the run began.

    A worker may import the function's module itself, and so find other values in it than the client
    has. A copy that was pickled therefore compares the function once, after its first call.
    """

    compute: Callable[[Description, Block, range], Block]
    functional: Any  # None for a compiled stage, which carries all its values with it
    identity: Identity
    inspection: Inspection | None
    is_checked: bool = True

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "inspection": None, "is_checked": self.functional is None}

    def __call__(self, source: Description, block: Block, samples: range) -> Block:
        results = self.compute(source, block, samples)
        if not self.is_checked:
            with suppress(RuntimeError):  # another thread's call has changed its state meanwhile
                here = Inspection(list_contents(self.functional), [])
                if difference := next(here.part_differences(self.identity), None):
                    raise ValueError(
                        f"a worker has another function {self.functional.label} than the client "
                        f"({difference}). It imports the function's module itself, so pass changed "
                        "values with functools.partial, and restart the workers after an edit"
                    )
                self.is_checked = True
        return results


def identified(stage: Stage, source: Description) -> Stage:
    """Return the stage of a user's function with its identity, or say why it can have none."""
    compute = stage.compute
    assert compute is not None

    def trial(count: int) -> Block:
        samples = min(count, source.samples)
        return try_on_samples(lambda block: compute(source, block, range(samples)), source, samples)

    try:
        first = trial(_TRIAL_SAMPLES)
        inspection = Inspection.after_trial(stage.functional, lambda: trial(_TRIAL_SAMPLES + 1))
        again = trial(_TRIAL_SAMPLES)
        if not blocks_agree(first, again, source.dtype):
            raise UnidentifiableError(
                "it gives other values each time that it is called on the same samples. It must "
                "use no random numbers of its own, and keep nothing from one sample to the next"
            )
    except UnidentifiableError as error:
        raise ValueError(
            f"the results of {stage.label} cannot be stored, since a resumed run could not "
            f"recognise the function: {error}"
        ) from error
    identity = inspection.identity()
    checked = _IdentifiedCompute(
        compute=compute,
        functional=None if stage.is_compiled else stage.functional,
        identity=identity,
        inspection=inspection,
    )
    return replace(stage, identity=str(identity), compute=checked)


def differences_from(recorded: Stage, stage: Stage) -> list[str]:
    """Return in words how a stored stage differs from one that `identified` gave."""
    assert isinstance(stage.compute, _IdentifiedCompute)
    assert stage.compute.inspection is not None
    return stage.compute.inspection.differences(Identity.parse(recorded.identity))
