"""Job files: read, and checked whole before any work."""

import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from agpeps import defaults, limits
from agpeps.api.state import State, load, peps_of
from agpeps.errors import InputError
from agpeps.io.files import UNDECODED, read_text
from agpeps.io.tables import read_table
from agpeps.models.catalogue import build_model
from agpeps.models.fields import DIRECTIONS, table_shape
from agpeps.models.lattice import Lattice
from agpeps.models.model import Model
from agpeps.runs.kinds import KINDS
from agpeps.runs.options import Sampling, Seed, Threads
from agpeps.runs.run import Run
from agpeps.runs.simple_update import SimpleUpdateOptions
from agpeps.settings import Settings, checked, real, rule, shown, whole, word

_FIELD_KEYS = ("mu", "h", "U", "flux", "pinning_mu", "pinning_h", *DIRECTIONS)


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise ValueError("expected text in quotes")
    if UNDECODED in value:
        raise ValueError("this text is in a legacy code page: save the job file as UTF-8")
    return value


def _table(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError("expected one table of keys, as under [model]")
    return value


def _tables(value: Any) -> list[dict[str, Any]]:
    if not (isinstance(value, list) and value and all(isinstance(item, dict) for item in value)):
        raise ValueError("expected one or more tables, each under [[stage]] with double brackets")
    return value


class _TopLevel(Settings):
    seed: Seed = None
    threads: Threads = None
    backend: Annotated[str, rule(_text)] = "numpy"
    device: Annotated[str | None, rule(_text)] = None
    checkpoint_seconds: Annotated[float, rule(real(0, 1e9))] = defaults.CHECKPOINT_SECONDS
    state: Annotated[str | None, rule(_text)] = None
    model: Annotated[dict[str, Any] | None, rule(_table)] = None
    stage: Annotated[list[dict[str, Any]] | None, rule(_tables)] = None


class Stage(NamedTuple):
    do: str
    options: Sampling
    label: str = ""
    """Names the series that a measurement belongs to."""
    save: str | None = None
    """A file name under which to keep the state after this stage."""
    start: State | None = None

    @property
    def kind(self) -> type[Run[Any]]:
        return KINDS[self.do]


@dataclass(frozen=True)
class Job:
    source: str
    text: str
    model: Model
    stages: list[Stage]
    state: State | None = None
    seed: int | None = None
    threads: int | None = None
    backend: str = "numpy"
    device: str | None = None
    checkpoint_seconds: float = defaults.CHECKPOINT_SECONDS


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of the message of an input error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def read_job(path: Path) -> Job:
    text = read_text(path, limits.JOB_BYTES)
    with located(path):
        top = _TopLevel.check(_parse(text))
        state = None
        if top.state:
            with located(f"state = {top.state!r}"):
                state = load(_beside(path, top.state))
        if top.model is not None:
            with located("[model]"):
                model = build_model(_with_tables(top.model, path, top.model.get("cols")))
        elif state and state.model:
            model = state.model
        else:
            raise InputError('[model] is missing: add it, with name = "hubbard", rows, cols, electrons and U')
        return _job(path, text, top, model, state)


def python_job(model: Model, stages: Any, state: State | None, keys: dict[str, Any]) -> Job:
    """The job of `agpeps.run`. `keys` are those of the top level. Paths are relative to the current folder."""
    if not isinstance(model, Model):
        raise InputError(f"expected a model, such as agpeps.Hubbard(...), not a {type(model).__name__}")
    if not (isinstance(stages, list | tuple) and stages and all(isinstance(stage, dict) for stage in stages)):
        raise InputError(f'stages = {shown(stages)}: expected a list such as [{{"do": "simple_update", "D": 4}}]')
    return _job(Path("agpeps.run"), repr(stages), _TopLevel.check(keys | {"stage": list(stages)}), model, state)


def _job(path: Path, text: str, top: _TopLevel, model: Model, state: State | None) -> Job:
    if state:
        with located(f"state = {top.state or state!r}"):
            peps_of(state).check_fits(model)
    if not top.stage:
        raise InputError('there is no [[stage]]: add one, such as do = "simple_update" with D = 4')
    stages: list[Stage] = []
    for number, table in enumerate(top.stage, 1):
        with located(f"stage {number}"):
            stages += _stages(table, path, model)
            if not state and not stages[0].kind.can_start:
                raise InputError(
                    f'do = {stages[0].do!r} needs a state: put a "simple_update" stage before it, '
                    'or state = "FILE.h5" at the top'
                )
            _check_symmetry(stages, state)
    return Job(
        str(path), text, model, stages, state, top.seed, top.threads, top.backend, top.device, top.checkpoint_seconds
    )


def _check_symmetry(stages: list[Stage], state: State | None) -> None:
    """Follow the symmetry that the tensors are sure to have, so that a late stage cannot find it missing."""
    symmetry, kept = (peps_of(state).symmetry, peps_of(state).keeps_sz) if state else (None, False)
    for stage in stages:
        if stage.start:
            symmetry, kept = peps_of(stage.start).symmetry, peps_of(stage.start).keeps_sz
        symmetry, kept = stage.options.symmetry_after(symmetry, kept)


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("this is not valid TOML: its brackets nest too deeply") from None
    except ValueError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.rstrip("\n").split("\n")[int(found[1]) - 1 if found else -1 :][:1] or [""]
        raise InputError(f"this is not valid TOML: {error}: {line[0].strip()[:80]!r}{_syntax_hint(line[0])}") from None


def _syntax_hint(line: str) -> str:
    hints = {
        UNDECODED: "save the file as UTF-8",
        "[\u201c\u201d\u201e\u2018\u2019]": "use straight quotes",
        "[\u2212\u2013]": "use a plain minus sign",
        r'".*\\': "write paths with / or in single quotes",
        r"=\s*-?\d+[, ]\d+": "write a number with a decimal point and no thousands separator, and a list in brackets",
        r"=\s*-?(\.\d|\d+\.(\D|$))": "a decimal point needs a digit on both sides",
        r"=\s*[A-Za-z]": "put text in quotes",
    }
    return next((f"; {hint}" for pattern, hint in hints.items() if re.search(pattern, line.partition("#")[0])), "")


def _beside(job: Path, name: str) -> Path:
    """A path relative to the job file. Backslashes count as separators unless a file really has them in its name."""
    path = job.parent / Path(os.path.expanduser(name))
    return path if os.path.exists(path) else job.parent / Path(os.path.expanduser(name.replace("\\", "/")))


def _with_tables(table: dict[str, Any], job: Path, cols: Any) -> dict[str, Any]:
    """Replace the file names of fields by the files' numbers."""
    result = dict(table)
    for key, value in table.items():
        if isinstance(value, dict) and set(value) == set(DIRECTIONS):
            with located(key):
                result[key] = _with_tables(value, job, cols)
        elif key in _FIELD_KEYS and isinstance(value, str) and not _is_quoted_number(job, value):
            name, lattice = checked(key, value, _text), Lattice(1, checked("cols", cols, whole(1, limits.SIDE)))
            with located(f"{key} = {name!r}"):
                result[key] = read_table(_beside(job, name), table_shape(key, lattice)[1])
    return result


def _is_quoted_number(job: Path, text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]+(e-?\d+)?", text.strip())) and not os.path.exists(_beside(job, text))


def _stages(table: dict[str, Any], job: Path, model: Model) -> list[Stage]:
    keys = dict(table)
    if "do" not in keys:
        raise InputError(f"do is missing: add do = one of {', '.join(map(repr, [*KINDS, 'scan']))}")
    name = keys.pop("do")
    do = checked("do", "optimize" if name == "optimise" else name, word(*KINDS, "scan"))
    return _scan(keys, job, model) if do == "scan" else [_stage(do, keys, job, model)]


def _stage(do: str, table: dict[str, Any], job: Path, model: Model) -> Stage:
    keys = _with_tables(table, job, model.cols)
    label = checked("label", keys.pop("label"), _text) if "label" in keys else ""
    save = checked("save", keys.pop("save"), _file_name) if "save" in keys else None
    start = None
    if (
        do == "simple_update"
        and isinstance(keys.get("start"), str)
        and keys["start"].lower().endswith((".h5", ".hdf5"))
    ):
        name = checked("start", keys.pop("start"), _text)
        with located(f"start = {name!r}"):
            start = load(_beside(job, name))
            peps_of(start).check_fits(model)
    elif do == "simple_update" and isinstance(keys.get("start"), State):
        start = keys.pop("start")
        peps_of(start).check_fits(model)
    for key in {"backend", "device", "checkpoint_seconds"} & set(keys):
        raise InputError(f"{key} = {shown(keys[key])}: this key belongs at the top of the file, before [model]")
    options = KINDS[do].options_class.check(keys)
    options.check_against(model)
    return Stage(do, options, label, save, start)


def _file_name(value: Any) -> str:
    if not re.fullmatch(r"\w[\w .=+-]{0,100}", _text(value)):
        raise ValueError("expected a plain file name, without a folder")
    return value.removesuffix(".h5") + ".h5"


def _scan(keys: dict[str, Any], job: Path, model: Model) -> list[Stage]:
    """For each of `starts`, a simple update to each D in turn, with the state measured and saved at each."""
    measure = checked("measure", keys.pop("measure", {}), _table)
    starts = keys.pop("starts", [{}])
    if not (isinstance(starts, list) and starts and all(isinstance(start, str | dict) for start in starts)):
        raise InputError(f"starts = {shown(starts)}: expected a list of patterns, or of tables of simple_update keys")
    stages, labels = [], set()
    for start in starts:
        own = keys | ({"start": start} if isinstance(start, str) else start)
        label = str(own.get("label") or own.get("pinning") or own.get("start") or "scan")
        label = re.sub(r"[^\w+-]+", "_", label).strip("_+-")[:60] or "scan"
        if label in labels:
            raise InputError(f"two starts are both called {label!r}: give each a label of its own")
        labels.add(label)
        if "D" not in own:
            raise InputError("D is missing: add a list, such as D = [4, 8]")
        for bonds in own["D"] if isinstance(own["D"], list) and own["D"] else [own["D"]]:
            update = _stage("simple_update", own | {"D": bonds, "label": label}, job, model)
            assert isinstance(update.options, SimpleUpdateOptions)
            with located("measure"):
                stages += [
                    update._replace(save=f"{label}-D{update.options.D[-1]}.h5"),
                    _stage("measure", measure | {"label": label}, job, model),
                ]
            own = {
                key: value
                for key, value in own.items()
                if key not in ("start", "tilt") and not key.startswith("pinning")
            }
    return stages


def job_on_state(do: str, path: Path, keys: dict[str, Any]) -> Job:
    """The job of one stage on a saved state, such as that of `agpeps measure`."""
    options, state = KINDS[do].options_class.check(keys), load(path)
    if state.model is None:
        raise InputError(
            f'{path}: the state records no model; write a job file with state = "{path.name}" and a [model]'
        )
    options.check_against(state.model)
    settings = "".join(f"{key} = {value!r}\n" for key, value in keys.items() if value is not None)
    text = f'state = {str(path)!r}\n[[stage]]\ndo = "{do}"\n{settings}'
    return Job(str(path), text, state.model, [Stage(do, options)], state)
