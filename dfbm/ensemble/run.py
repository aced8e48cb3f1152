"""`Run`: what lies behind an `Ensemble` or a `Mapped`, with the ways out that the two share.

Each way out imports what it needs, so that describing a run loads neither dask nor Numba.
"""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol

import psutil

from dfbm.compute.chunk_map import build_with_progress, require_memory
from dfbm.compute.chunks import choose_chunk, chunk_samples, count_chunks
from dfbm.compute.gpu_plan import gpu_draw_bytes, require_drawable_on_gpu, using_gpu
from dfbm.compute.pools import require_compatible_cluster
from dfbm.devices.choice import name_of_gpu, open_gpu
from dfbm.devices.gpu import Gpu
from dfbm.ensemble.options import MAX_SAMPLES
from dfbm.functionals.base import Functional
from dfbm.model import AnyArray, Block
from dfbm.model.arguments import check_choice, check_flag, whole_number
from dfbm.model.formatting import readable
from dfbm.sampling.description import Description
from dfbm.sampling.draw import Draw, scratch_bytes
from dfbm.sampling.noise import checked_noise, noise_digest
from dfbm.sampling.route import Sampler
from dfbm.store.backend import Location
from dfbm.store.layout import Layout
from dfbm.store.location import locate
from dfbm.store.write_plan import WritePlan, choose_variables, plan_write

if TYPE_CHECKING:
    import xarray as xr

Names = list[str] | tuple[str, ...]

_ALWAYS_FITS = 2**28  # bytes of a result for which the machine's memory is not looked up


@dataclass(eq=False, kw_only=True)
class Run:
    """A description, with what its owner has learnt or built since it was made."""

    description: Description
    supplied: Any  # the user's own noise, or None
    seed_is_open: bool  # nobody has seen the seed yet, so a store's may replace it
    one_hurst: bool  # `hurst` was a number, so NumPy arrays have no axis for it
    samplers: dict[float | None, Sampler] = field(default_factory=dict)  # built in this process
    parent: "Run | None" = None  # the run that this one maps. The two have one seed

    def __getstate__(self) -> dict[str, Any]:
        self.settled()  # a copy must draw the same samples
        return {**vars(self), "samplers": {}}

    def settled(self) -> Description:
        """Return the description, whose seed is final from now on."""
        self.seed_is_open = False
        if self.parent:
            self.parent.settled()
        return self.description

    def _take_seed(self, seed: int) -> None:
        noise = replace(self.description.noise, seed=seed)
        self.description = replace(self.settled(), noise=noise)
        if self.parent:
            self.parent._take_seed(seed)  # noqa: SLF001

    def mapped(self, functional: Functional) -> "Run":
        """Return the run of a functional's results. It shares this one's seed and samplers."""
        description = self.description.then(functional.stage(self.description))
        return replace(self, description=description, parent=self)

    # Stores

    def layout(self, chunk: Any, variables: Any) -> Layout:
        """Return the layout of a new store, from the arguments of `to_zarr`."""
        kept = choose_variables(self.description, variables)
        return Layout(self.description, kept, choose_chunk(self.description, chunk, kept))

    def write_plan(
        self, location: Location, chunk: Any, overwrite: bool, variables: Any
    ) -> WritePlan:
        """Return what writing there would do. An open seed becomes that of a resumed store."""
        overwrite = check_flag("overwrite", overwrite)
        layout = self.layout(chunk, variables)
        noise = self.description.noise
        if self.supplied is not None:
            if hasattr(self.supplied, "dask"):
                require_compatible_cluster()
            with_digest = replace(noise, digest=noise_digest(self.supplied, self.description.dtype))
            layout = replace(layout, description=replace(self.description, noise=with_digest))
        plan = plan_write(
            location,
            layout,
            overwrite=overwrite,
            any_seed=self.seed_is_open,
            any_chunk=chunk is None,
        )
        self._take_seed(plan.layout.description.noise.seed)
        return plan

    def to_zarr(
        self, store: object, chunk: Any, overwrite: bool, variables: Any, progress: bool | None
    ) -> "xr.Dataset":
        """Write, resume or extend a store, and return it opened lazily."""
        from dfbm.store.read import lazy_dataset
        from dfbm.store.write import write_store

        location = locate(store)
        write_plan = self.write_plan(location, chunk, overwrite, variables)
        layout = write_store(location, write_plan, self.supplied, progress)
        return lazy_dataset(location, layout)

    # Lazy and eager arrays

    def to_xarray(self, chunk: int | None) -> "xr.Dataset":
        """Return the lazy Dataset."""
        from dfbm.compute.datasets import labelled_dataset
        from dfbm.compute.graph import lazy_arrays

        description = self.settled()
        arrays = lazy_arrays(description, choose_chunk(description, chunk), self.supplied)
        return labelled_dataset(description, arrays, range(description.samples))

    def check_names(self, variable: str | Names) -> tuple[str, ...]:
        """Return the names in the argument `variable`, if the run has such variables."""
        asked: Sequence[object] = [variable]
        if isinstance(variable, list | tuple) and variable:
            asked = variable
        return tuple(check_choice("variable", name, self.description.variables) for name in asked)

    def open_gpu(self, name: str) -> Gpu:
        """Return the GPU of this name, or refuse if it cannot draw the run."""
        require_drawable_on_gpu(self.description)
        return open_gpu(name)

    def arrays(
        self, start: int, stop: int | None, variable: str | Names, gpu_name: str | None = None
    ) -> Any:
        """Return some samples of a variable as an array, or of a list of variables as a tuple.

        They are NumPy's arrays; or given the name of a GPU, CuPy's on that.
        """
        samples = self.description.samples
        start = whole_number("start", start, 0, samples)
        stop = whole_number("stop", samples if stop is None else stop, start, samples)
        names = self.check_names(variable)
        if gpu_name:
            block = self._draw_on_gpu(self.open_gpu(gpu_name), start, stop, names)
        else:
            block = self._draw(start, stop, names)
        arrays = []
        for name in names:
            drop_hurst = self.one_hurst and self.description.outputs[name].per_hurst
            arrays.append(block[name][0] if drop_hurst else block[name])
        return arrays[0] if isinstance(variable, str) else tuple(arrays)

    def _draw(self, start: int, stop: int, names: tuple[str, ...]) -> Block:
        """Draw some samples in this thread, if they fit in the memory."""
        description = self.settled()
        size = (stop - start) * description.bytes_per_sample(names)
        if size > _ALWAYS_FITS and size > psutil.virtual_memory().total:
            raise ValueError(
                f"samples {start:,} to {stop:,} take {readable(size)}, more than this machine's "
                "memory: pass start and stop, or use to_xarray or to_zarr"
            )
        samplers = self._samplers_for(names, size + scratch_bytes(description, stop - start))
        return Draw(description, samplers, names).block(start, stop, self._noise(start, stop))

    def _draw_on_gpu(self, gpu: Gpu, start: int, stop: int, names: tuple[str, ...]) -> Block:
        description = self.settled()
        remedy = "ask for fewer samples at a time, with start and stop or with batches"
        size = (stop - start) * description.bytes_per_sample(names)
        if size > gpu.card.total_bytes:
            raise ValueError(
                f"samples {start:,} to {stop:,} take {readable(size)}, more than the "
                f"{readable(gpu.card.total_bytes)} of device {gpu.name!r}: {remedy}"
            )
        draw = Draw(description, self._samplers_for(names, 0), names, gpu)
        with using_gpu(gpu, lambda: gpu_draw_bytes(description, stop - start, names), remedy):
            block = draw.block(start, stop, self._noise(start, stop))
        for array in block.values():
            gpu.card.hand_out(array)
        return block

    def _samplers_for(self, names: tuple[str, ...], other_bytes: int) -> list[Sampler]:
        """Return the samplers of some variables, if they fit beside so much. They are kept."""
        description = self.description
        hursts = description.samplers(names)
        if not description.stages and not any(
            description.outputs[name].per_hurst for name in names
        ):
            hursts = tuple(hurst for hurst in hursts if hurst is None)
        if missing := [hurst for hurst in hursts if hurst not in self.samplers]:
            require_memory(description, missing, other_bytes)
            for hurst in missing:
                self.samplers[hurst] = build_with_progress(description, hurst)
        return [self.samplers[hurst] for hurst in hursts]

    def _noise(self, start: int, stop: int) -> AnyArray | None:
        """Return some rows of the user's own noise, if there is any."""
        if self.supplied is None:
            return None
        return checked_noise(self.supplied[start:stop], self.description.dtype)


class Batches:
    """The samples of a run in consecutive arrays, each of which is drawn when it is asked for.

    Batch i can also be had by its number, so PyTorch's `DataLoader` can share the batches among
    its workers.
    """

    def __init__(self, run: Run, size: int, variable: str | Names, device: object) -> None:
        self._size = whole_number("size", size, 1, MAX_SAMPLES)
        names = run.check_names(variable)
        self._variable = variable if isinstance(variable, str) else names
        self._samples = run.settled().samples  # or each forked process could keep its own seed
        self._run = run
        self._gpu_name = name_of_gpu(device)
        if self._gpu_name:  # "cuda" keeps the meaning that it has now, in whichever thread
            self._gpu_name = run.open_gpu(self._gpu_name).name

    def __len__(self) -> int:
        return count_chunks(self._samples, self._size)

    def __getitem__(self, index: int) -> Any:
        number = operator.index(index)
        if not -len(self) <= number < len(self):
            raise IndexError(f"there are {len(self):,} batches, so none has the index {number:,}")
        samples = chunk_samples(self._samples, self._size, number % len(self))
        return self._run.arrays(samples.start, samples.stop, self._variable, self._gpu_name)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        where = f" on {self._gpu_name}" if self._gpu_name else ""
        return (
            f"<{len(self):,} batches of up to {self._size:,} samples of {self._variable!r}{where}>"
        )


class HasRun(Protocol):
    """An `Ensemble` or a `Mapped`."""

    @property
    def _run(self) -> Run: ...


def run_of(owner: HasRun) -> Run:
    """Return the private state of an Ensemble or a Mapped, for the layers above."""
    return owner._run  # noqa: SLF001
