"""The options of each function, which are also the keys of the stage of that name."""

import re
from typing import Annotated, Any, Self

from pydantic import model_validator

from agpeps import defaults, limits
from agpeps.boundary.grid import Accuracy
from agpeps.errors import InputError
from agpeps.estimates.observing import Observer
from agpeps.models.fields import Field, field, values_of
from agpeps.models.lattice import place
from agpeps.models.model import Model
from agpeps.models.observables import observables, requests
from agpeps.peps.evolution import Phase, schedule
from agpeps.peps.starts import PATTERNS, PINNINGS
from agpeps.peps.tilt import can_tilt
from agpeps.settings import Settings, one_or_more, real, rule, whole, word

Seed = Annotated[int | None, rule(whole(0, limits.SEED))]
Threads = Annotated[int | None, rule(whole(1, limits.THREADS))]
_Samples = Annotated[int, rule(whole(2, limits.SAMPLES))]
_Precision = Annotated[str, rule(word("double", "single"))]
_Tilt = Annotated[float | None, rule(real(0, 90))]
_Positive = Annotated[float | None, rule(real(0, above=True))]


def _check_tilt(tilt: float | None, model: Model) -> None:
    if tilt and not can_tilt(model):
        raise InputError(
            f"tilt = {tilt:g}: only a model with up = down and no preferred spin axis allows it; leave it out"
        )


def _symmetry(value: Any) -> str:
    return str(word("u1", "u1u1")(re.sub(r"[()x\u00d7]", "", str(value).lower()))).upper()


class Contraction(Settings):
    threads: Threads = None
    chi: Annotated[int | str | None, rule(whole(1, limits.CHI, words=("auto",)))] = None
    precision: _Precision = defaults.AMPLITUDE_PRECISION
    compression: Annotated[str, rule(word("fit", "svd"))] = defaults.COMPRESSION

    def accuracy(self, D: int) -> Accuracy:
        """With chi = "auto", this is the accuracy to start from."""
        return Accuracy(self.chi if isinstance(self.chi, int) else defaults.chi(D), self.precision, self.compression)

    def check_against(self, model: Model) -> None:
        """Refuse what does not fit the model."""


class Sampling(Contraction):
    seed: Seed = None
    precision: _Precision = defaults.SAMPLING_PRECISION
    walkers: Annotated[int | None, rule(whole(1, limits.WALKERS))] = None
    warmup: Annotated[int | None, rule(whole(0, limits.STEPS))] = None


class SampleOptions(Sampling):
    samples: Annotated[int, rule(whole(1, limits.SAMPLES))]


class MeasureOptions(Sampling):
    samples: Annotated[int | None, rule(whole(2, limits.SAMPLES))] = None
    target_error: _Positive = None
    reference: Annotated[tuple[int, int], rule(place)] = (0, 0)
    observables: Annotated[tuple[Any, ...], rule(requests)] = ()

    @property
    def planned_samples(self) -> int:
        return self.samples or defaults.SAMPLES

    def check_against(self, model: Model) -> None:
        if self.reference[0] >= model.rows or self.reference[1] >= model.cols:
            raise InputError(
                f"reference = {list(self.reference)}: expected [row, col] within {model.lattice}, counted from 0"
            )
        # Listing the operators refuses those that cannot be measured. The built-in ones all can.
        Observer(
            model, [own for own in observables(model, self.observables, self.reference) if own.own], complex_=False
        )


class OptimizeOptions(Sampling):
    steps: Annotated[int, rule(whole(1, limits.STEPS))] = defaults.STEPS
    samples: _Samples = defaults.STEP_SAMPLES
    method: Annotated[str, rule(word(*defaults.RATE))] = "sr"
    solver: Annotated[str, rule(word("auto", "minsr", "cg"))] = "auto"
    rate: _Positive = None
    shift: Annotated[float | None, rule(real(0))] = None
    momentum: Annotated[float, rule(real(0, 0.999))] = defaults.MOMENTUM
    power: Annotated[float | None, rule(real(1, 2))] = None
    tilt: _Tilt = None

    def check_against(self, model: Model) -> None:
        _check_tilt(self.tilt, model)


class SimpleUpdateOptions(Sampling):
    """The options for sampling apply to the race of the starts."""

    D: Annotated[tuple[int, ...], rule(one_or_more(whole(1, limits.D)))]
    start: Annotated[tuple[str, ...] | None, rule(one_or_more(word("race", *PATTERNS)))] = None
    dt: Annotated[tuple[float, ...] | None, rule(one_or_more(real(0, above=True)))] = None
    sweeps: Annotated[int | None, rule(whole(1, limits.STEPS))] = None
    tol: Annotated[float | None, rule(real(0, 1))] = None
    pinning: Annotated[str | None, rule(word(*PINNINGS))] = None
    pinning_strength: Annotated[float, rule(real())] = defaults.PINNING_STRENGTH
    pinning_mu: Annotated[Field, rule(field)] = 0.0
    pinning_h: Annotated[Field, rule(field)] = 0.0
    tilt: _Tilt = None
    symmetry: Annotated[str | None, rule(_symmetry)] = None
    precision: _Precision = "double"

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.start and len(self.start) > 1 and "race" in self.start:
            raise ValueError(f"start = {list(self.start)}: a list is raced anyway, so name only patterns in it")
        if self.symmetry == "U1U1" and self.tilt:
            raise ValueError(f"tilt = {self.tilt:g}: turning the spins breaks symmetry = 'U1U1'; leave one of them out")
        return self

    def phases(self, model: Model, *, pinned: bool) -> list[Phase]:
        time_steps = self.dt or tuple(dt / model.energy_scale() for dt in defaults.TIME_STEPS)
        if self.sweeps:
            caps = [(self.sweeps + i) // len(time_steps) for i in range(len(time_steps))]
        else:
            caps = [defaults.SWEEPS_PER_TIME_STEP * (10 if self.tol else 1)] * len(time_steps)
            caps[0] = max(caps[0], min(round(defaults.FIRST_TIME / model.energy_scale() / time_steps[0]), 10_000))
        return schedule(self.D, time_steps, caps, pinned=pinned)

    @property
    def race_bonds(self) -> tuple[int, int]:
        """The D of the race, and that of its final."""
        return min(self.D[0], defaults.RACE_D), min(self.D[0], defaults.FINAL_D)

    def race_phases(self, model: Model, D: int, *, pinned: bool) -> list[Phase]:
        sweeps = min(self.sweeps or defaults.RACE_SWEEPS, defaults.RACE_SWEEPS)
        dt = max([defaults.TIME_STEPS[0] / model.energy_scale(), *(self.dt or ())])
        return schedule([D], [dt], [sweeps], pinned=pinned)

    @property
    def tolerance(self) -> float:
        return defaults.WEIGHT_TOLERANCE if self.tol is None else self.tol

    def check_against(self, model: Model) -> None:
        _check_tilt(self.tilt, model)
        for name in ("pinning_mu", "pinning_h"):
            values_of(name, getattr(self, name), model.lattice)

    def check_goes_on_from(self, symmetry: str) -> None:
        """Refuse a state whose tensors have less symmetry than is asked for."""
        if self.symmetry and symmetry not in (self.symmetry, "U1U1"):
            raise InputError(
                f"symmetry = {self.symmetry!r}: the state to go on from lacks it; ask for it from the first update on"
            )
