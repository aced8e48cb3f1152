"""Random histories of one store. After every step, it tells no lie and has lost nothing."""

import itertools
import json
import re
import signal

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import dfbm
from tests.store.runs import Run, ensemble, repair_url, undisturbed, write

SEEDS, SIZES = st.sampled_from([1, 2, 3]), st.sampled_from([30, 40, 70])
SIGNALS = st.one_of(
    st.builds(lambda at: {at: signal.SIGKILL}, st.integers(0, 40)),
    st.builds(lambda at: {at: signal.SIGSTOP}, st.integers(0, 40)),
    # It wakes, makes a change or two, and is killed before it can take them back.
    st.builds(
        lambda at, more: {at: signal.SIGSTOP, at + more: signal.SIGKILL},
        st.integers(0, 40),
        st.integers(1, 3),
    ),
)
CAUSES = (
    "another run changed|different ensemble|unfinished|dfbm repair|not a dfbm store"
    "|the functionals given|--map"
)
# What a history's runs store: the paths, or also their maximum, or whether that passes a level.
KINDS = {"paths": [None], "mapped": [1.5, 2.0, "maximum", None]}
CHOICES = st.integers(0, 3)


class History(RuleBasedStateMachine):
    def __init__(self, place, name, kinds):
        super().__init__()
        self.kinds = kinds
        # The second lies in an array that every store of the history has.
        self.users = {"notes.txt": b"mine", f"{'H' if kinds[0] else 'paths'}/README": b"mine too"}
        self.place, self.name, self.url = place, name, place.url(name)
        self.sleepers, self.tampered = [], False

    @initialize(seed=SEEDS)
    def create(self, seed):
        write(self.url, seed, kind=self.kinds[0])
        for key, content in self.users.items():
            self.place.put(f"{self.name}/{key}", content)

    def kind(self, choice):
        return self.kinds[choice % len(self.kinds)]

    def stored_kind(self):
        """What the root says that the store holds."""
        attributes = json.loads(self.place.objects(self.name)["zarr.json"])["attributes"]
        if "stages" not in attributes:
            return None
        (stage,) = json.loads(attributes["stages"])
        return float(stage["identity"]["parts"]["kind"]) if "identity" in stage else "maximum"

    def judge(self, outcome):
        assert outcome in ("done", "killed") or re.search(CAUSES, str(outcome)), repr(outcome)

    def start(self, *arguments, **options):
        run = Run(*arguments, **options)
        if run.suspended():
            self.sleepers.append(run)
        else:
            self.judge(run.end())

    @rule(signals=SIGNALS, seed=SEEDS, samples=SIZES, overwrite=st.booleans(), choice=CHOICES)
    def start_a_doomed_run(self, signals, seed, samples, overwrite, choice):
        kind = self.kind(choice) if overwrite else self.stored_kind()
        self.start(signals, write, self.url, seed if overwrite else None, samples, overwrite, kind)

    @rule(signals=SIGNALS)
    def start_a_doomed_repair(self, signals):
        self.start(signals, repair_url, self.url, self.stored_kind())

    @precondition(lambda self: self.sleepers)
    @rule(which=st.integers(0, 3), number=st.sampled_from([signal.SIGCONT] * 3 + [signal.SIGKILL]))
    def wake_or_kill(self, which, number):
        self.judge(self.sleepers.pop(which % len(self.sleepers)).end(number))

    @rule(seed=SEEDS, samples=SIZES, choice=CHOICES)
    def overwrite(self, seed, samples, choice):
        stored = write(self.url, seed, samples, overwrite=True, kind=self.kind(choice))
        assert self.stored_kind() == self.kind(choice)
        assert (stored.attrs["seed"], stored.sizes["sample"]) == (str(seed), samples)
        self.tampered = False

    @rule(samples=SIZES)
    def resume_or_grow(self, samples):
        try:
            write(self.url, None, samples, kind=self.stored_kind())
        except (ValueError, OSError) as error:
            self.judge(error)

    @precondition(lambda self: len(self.kinds) > 1)
    @rule(choice=CHOICES, samples=SIZES)
    def try_another_functional(self, choice, samples):
        before = self.place.objects(self.name)
        if self.kind(choice) == self.stored_kind() or b'"discarded"' in before["zarr.json"]:
            return
        with pytest.raises(FileExistsError, match="different ensemble"):
            write(self.url, None, samples, kind=self.kind(choice))
        assert self.place.objects(self.name) == before

    @rule(
        key=st.sampled_from(["paths/c/0/0/0", "paths/c/0/1/0", "noise/c/1/0", "paths/c/0/3/0"]),
        how=st.sampled_from(["delete", "cut", "flip", "swap"]),
    )
    def damage(self, key, how):
        if kind := self.stored_kind():
            key = f"value/c/0/{key.split('/')[-2]}"
        if (content := self.place.objects(self.name).get(key)) is None:
            return
        if how == "delete":
            self.place.delete(f"{self.name}/{key}")
        else:
            swapped = undisturbed(9, 80, kind=kind)[key]
            other = {"cut": content[:-3], "flip": content[::-1], "swap": swapped}
            self.place.put(f"{self.name}/{key}", other[how])
        self.tampered = True

    @rule()
    def repair(self):
        try:
            repair_url(self.url, self.stored_kind())
        except ValueError as error:
            assert "an overwrite was stopped" in str(error)  # noqa: PT017
        else:
            self.tampered = False
            dfbm.open_zarr(self.url)

    @invariant()
    def what_opens_is_what_it_says(self):
        try:
            stored = dfbm.open_zarr(self.url).compute()
        except ValueError as error:
            self.judge(refusal := str(error))
            assert "unfinished" in refusal or self.tampered, refusal
            return
        named = ensemble(int(stored.attrs["seed"]), stored.attrs["samples"]).to_xarray()
        if kind := self.stored_kind():  # its tags let nothing wrong be read, tampered with or not
            highest = named["paths"].values.max(axis=-1)
            assert np.array_equal(stored["value"], highest if kind == "maximum" else highest > kind)
        elif not all(np.array_equal(stored[name], named[name]) for name in ("paths", "noise")):
            assert self.tampered
            assert "holds other samples" in str(dfbm.verify(self.url))

    @invariant()
    def the_users_files_are_there(self):
        assert self.place.objects(self.name).items() >= self.users.items()

    def teardown(self):
        for run in self.sleepers:
            run.end(signal.SIGKILL)


@pytest.mark.parametrize(
    ("backend", "kinds", "histories", "steps"),
    [
        pytest.param("folder", "paths", 12, 25, marks=pytest.mark.slow),
        pytest.param("folder", "mapped", 6, 25, marks=pytest.mark.slow),
        pytest.param("bucket", "paths", 3, 8, marks=pytest.mark.slow),
        pytest.param("bucket", "mapped", 1, 10, marks=pytest.mark.slow),
        pytest.param("folder", "paths", 40, 25, marks=pytest.mark.calibration),
        pytest.param("folder", "mapped", 40, 25, marks=pytest.mark.calibration),
        pytest.param("bucket", "paths", 5, 25, marks=pytest.mark.calibration),
        pytest.param("bucket", "mapped", 5, 25, marks=pytest.mark.calibration),
    ],
)
def test_no_history_makes_a_store_lie(backend, kinds, histories, steps, request):
    place, names = request.getfixturevalue(backend), map(str, itertools.count())
    run_state_machine_as_test(
        seed(histories)(lambda: History(place, next(names), KINDS[kinds])),
        settings=settings(
            max_examples=histories,
            stateful_step_count=steps,
            deadline=None,
            database=None,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        ),
    )
