"""What each command does, and how it ends."""

import atexit
import contextlib
import gc
import glob
import io
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrot import theory
from jaxrot.backend import machine
from jaxrot.cli import arguments, choices, paper, specs
from jaxrot.engine.rollout import trace
from jaxrot.inputs import checks, notation
from jaxrot.inputs.checks import warn
from jaxrot.measures import REGRET, Functions
from jaxrot.parameters.pytrees import replace_unchecked, user_classes, with_inner_parts
from jaxrot.plots import one_run
from jaxrot.results.joins import load
from jaxrot.results.results import Results
from jaxrot.results.storage.directory import tile_files
from jaxrot.results.storage.files import WriteError
from jaxrot.sweeps import cluster, devices, planning, runner
from jaxrot.sweeps.experiment import Experiment, build
from jaxrot.sweeps.setups import RAISED_BY
from jaxrot.sweeps.workers import Workers

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130


class _Report(NamedTuple):
    """What a command prints, and its figures: it has failed if one of them is NaN."""

    text: str
    figures: Any


def _word(name: str, text: str) -> np.uint32:
    """Read a key or a seed, which has 32 bits."""
    return np.uint32(checks.whole(name, notation.number(name, text), 0, 2**32 - 1))


def _key(text: str) -> Any:
    """The words of `jax.random.key`, which would start a back end."""
    return np.array([0, _word("key", text)], np.uint32)


def _run(experiment: Experiment, options: Namespace, **more: Any) -> Results:
    parts = [part for setup in experiment.setups.values() for part in (setup.policy, setup.env)]
    nested = [inner for part in parts for inner in with_inner_parts(part)]
    modules = [cls.__module__ for part in nested for cls in user_classes(part)]
    modules += [specs.module_of(x) for x in getattr(options, "measure", None) or [] if ":" in x]
    address = options.scheduler
    with cluster.connect(address, modules) if address else contextlib.nullcontext() as executor:
        workers = Workers(
            executor=executor,
            device=options.device,
            tile_size=options.tile_size,
            progress=not options.quiet,
            trust=options.trust,
        )
        return runner.run(experiment, workers, options.out, **more)


def _paper(options: Namespace) -> _Report:
    default = Path("results", "paper-released" if options.released else "paper")
    options.out = (options.out or default).expanduser()
    experiment = paper.experiment(
        options.horizon, options.seeds, _key(options.key), options.released
    )
    user_chose_hardware = (
        options.device is not None
        or options.scheduler is not None
        or devices.choose(None).backend is not None
    )
    may_use_cpu = not user_chose_hardware and machine.has_cpu_backend()
    if may_use_cpu and paper.widest_batch(experiment) < planning.FEWEST_ACCELERATED_RUNS:
        options.device = "cpu"
        if not options.quiet and jax.default_backend() != "cpu":
            _tell("running on the CPU: so few seeds would not fill a GPU or TPU (see --device)")
    results = _run(experiment, options, meanwhile=paper.load_libraries)
    paper.save_figure(results, options.out, options.released)
    wrote = f"Wrote figure.png, figure.pdf, runs.csv and summary.csv to {options.out}"
    return _Report(text=f"{paper.report(results)}\n{wrote}", figures=results.runs["regret"])


def _experiment(options: Namespace, seeds: Any, measures: Functions | None = None) -> Experiment:
    envs, axes = choices.environments(options), [(options.horizon, options.rho)]
    policy_of = {text: choices.policy(text) for text in options.policy}  # so a repeat is equal
    policies = [policy_of[text] for text in options.policy]
    return build(policies, envs, _key(options.key), axes, seeds, measures)


def _sweep(options: Namespace) -> _Report:
    measures = choices.measures(options.measure or [])
    results = _run(_experiment(options, options.seeds, measures), options)
    saved = f"\nSaved in {options.out}" if options.out else ""
    return _Report(text=f"{results}{saved}", figures=[results.runs[x] for x in (REGRET, *measures)])


def _directories(options: Namespace) -> list[Path]:
    """Expand `*` and `?`, where the shell has not, as on Windows."""

    def matches(path: Path) -> list[Path]:
        pattern = str(path.expanduser()).replace("[", "[[]")
        found = [] if path.exists() else sorted(map(Path, glob.glob(pattern)))
        return [each for each in found if each.is_dir()] or [path]

    return [found for path in options.directories for found in matches(path)]


def _selected(options: Namespace) -> Results:
    return load(_directories(options), trust=options.trust).select(
        policy=options.policy, horizon=options.horizon, rho=options.rho, env=options.env
    )


def _summary(options: Namespace) -> _Report:
    results = _selected(options)
    if not (options.format or options.columns or options.value or options.higher_is_better):
        return _Report(results._as_text(options.measure), figures=results.runs[options.measure])
    if options.value and options.measure != REGRET:
        raise ValueError("give --value or --measure, and not both")
    value = options.value or ("per_pull" if options.measure == REGRET else options.measure)
    text = results.table(
        columns=options.columns or "rho",
        value=value,
        format=options.format or "markdown",
        higher_is_better=options.higher_is_better,
    )
    return _Report(text=text, figures=results.runs.get(value, results.runs[REGRET]))


def _slopes(options: Namespace) -> _Report:
    import pandas as pd

    from jaxrot.results.tables import as_text

    slopes = pd.DataFrame(theory.slopes(_selected(options), options.x, measure=options.measure))
    written = slopes.assign(**slopes[["slope", "low", "high"]].map("{:.3f}".format)).astype(str)
    return _Report(text=as_text(written, labels=1 + ("env" in slopes)), figures=slopes["slope"])


def _save(draw: Callable[[], Any], path: Path) -> str:
    """Save the figure that `draw` returns. It opens no window."""
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    path = (path if path.suffix else path.with_suffix(".png")).expanduser()
    (figure := draw()).savefig(path, dpi=200)
    pyplot.close(figure)
    return f"Wrote {path}"


def _plot(options: Namespace) -> _Report:
    results, (first, *others) = _selected(options), _directories(options)
    names = "kind", "x", "measure", "log", "per_pull", "over_optimum", "baselines"
    style = {name: getattr(options, name) for name in names}
    plot = results.plot_panels if results._shows_env else results.plot
    path = options.out or (Path() if others else first) / "plot.png"
    return _Report(_save(lambda: plot(**style).figure, path), figures=results.runs[options.measure])


def _trace(options: Namespace) -> _Report:
    experiment, runs = _experiment(options, seeds=1), {}
    key = _key(options.key)
    if options.seed is not None:
        key = jax.random.fold_in(checks.single_key(key), _word("seed", options.seed))
    for cell, entry in experiment.grid.items():
        label, setup = cell.policy, experiment.setups[cell]
        env = replace_unchecked(setup.env, rho=entry.typed_rho)
        runs[label] = trace(key, setup.policy, env, cell.horizon)
        if not np.isfinite(np.asarray(runs[label].reward + runs[label].mean)).all():
            warn(f"policy {label!r} met a NaN mean or reward: see testing.check_policy")
    wrote = _save(lambda: one_run.plot_trace(runs)[0].figure, options.out)
    largest = [np.max(abs(run.mean + run.reward)) for run in runs.values()]
    return _Report(text=wrote, figures=largest)


def _tell(message: object) -> None:
    print(f"jaxrot: {str(message).strip().splitlines()[0]}", file=sys.stderr)


def _with_its_cell(error: Exception) -> str:
    """One line. For an error of a policy's function, it also says where that was called."""
    first_line, *_ = str(error).strip().splitlines() or [repr(error)]
    notes = getattr(error, "__notes__", [])
    return ". ".join([first_line, *(note for note in notes if note.startswith(RAISED_BY))])


def _what_is_saved(options: Namespace) -> str:
    """End the message of a command that has stopped early."""
    if getattr(options, "command", None) not in ("paper", "sweep"):
        return ""
    if not options.out:
        return ". Nothing was saved: a sweep with --out DIR can go on where it stopped"
    if not tile_files(options.out.expanduser()):
        return ". No tile was saved yet"
    return f". Finished tiles are in {options.out}: run the same command to go on"


def main(words: list[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # cp1252 has no Greek
    options = Namespace()
    commands = {
        "paper": _paper,
        "sweep": _sweep,
        "trace": _trace,
        "plot": _plot,
        "summary": _summary,
        "slopes": _slopes,
    }
    try:
        options = arguments.parse(sys.argv[1:] if words is None else words)
        if words is None and options.command == "paper":  # nothing else runs in this process
            gc.set_threshold(10**6)  # JAX's caches keep nearly every object alive
            atexit.register(gc.freeze)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *args, **kwargs: _tell(f"warning: {message}")
            text, figures = commands[options.command](options)
    except KeyboardInterrupt:
        _tell(f"stopped{_what_is_saved(options)}")
        return _INTERRUPTED
    except (WriteError, cluster.ClusterError) as error:
        _tell(f"error: {error}{_what_is_saved(options)}")
        return _FAILED
    except (ValueError, TypeError, OverflowError, OSError) as error:
        _tell(f"error: {_with_its_cell(error)}")
        return _BAD_INPUT
    if not options.quiet or options.command in ("summary", "slopes"):
        print(text)
    return 0 if np.isfinite(figures).all() else _FAILED
