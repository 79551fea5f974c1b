"""jaxrot beside its peers, on all cores. The races against Numba need the `bench` extra.

python experiments/benchmark.py [--rounds N] [SECTION ...]
python experiments/benchmark.py accelerator [--quick] [--seeds N] [--policy NAME ...] [--stand-in]

The contestants of a race take turns, round after round, so that a busy machine slows all alike.
A ratio is the median over rounds. The slowest peers run fewer seeds, at the same horizon.
The sections memory, cold and loop_flag need Linux or macOS.
"""

import argparse
import functools
import math
import os
import platform
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # this tree's jaxrot, installed or not

import jax
import jaxlib
import numpy as np
from custom_policy import Cusum
from harness import accelerator_races
from harness.contestants import POLICIES
from harness.peers import plain_loops
from harness.races import CONTESTED, ours, panel_rhos, race, spread, time_ratio, timed

import jaxrot
from jaxrot import rotting
from jaxrot.backend import machine
from jaxrot.cli.choices import MEASURES

try:
    from harness.peers import numba_batches, numba_loops
except ModuleNotFoundError:  # the accelerator's section does without
    numba_loops = None

RHO = [1e-3]
MIDDLE, LONG = 10**5, 10**6


def pair(name, *work):
    """jaxrot and Numba on the same work."""
    return {
        f"jaxrot {name}": functools.partial(ours, name, *work),
        f"Numba {name}": functools.partial(numba_loops.sweep, name, *work),
    }


def threshold(rounds):
    for name in "ucb_tp", "aucb_tp":
        race("8 rho x 512 seeds", MIDDLE, pair(name, panel_rhos(MIDDLE), MIDDLE, 512), rounds)
    work = RHO, MIDDLE, 4096
    plain = {
        "plain JAX ucb_tp": lambda: plain_loops.plain_jax(RHO[0], MIDDLE, 512),
        "plain Python ucb_tp": lambda: plain_loops.plain_python(RHO[0], MIDDLE, 8),
    }
    race(
        "1 rho x 4,096 seeds", MIDDLE, pair("ucb_tp", *work) | plain | pair("noise", *work), rounds
    )
    race("1 rho x 4,096 seeds", MIDDLE, pair("aucb_tp", *work) | plain, rounds)


def vectorised(rounds):
    for rhos, seeds in (RHO, 1024), (panel_rhos(MIDDLE), 256):
        runs = {
            "jaxrot ucb_tp": functools.partial(ours, "ucb_tp", rhos, MIDDLE, seeds),
            "vectorised Numba ucb_tp": functools.partial(numba_batches.sweep, rhos, MIDDLE, seeds),
        }
        race(f"{len(rhos)} rho x {seeds:,} seeds", MIDDLE, runs, rounds)


def ssucb(rounds):
    tree = pair("ssucb.released", panel_rhos(LONG), LONG, 4)
    race("8 rho x 4 seeds", LONG, tree, rounds)
    text = pair("ssucb", RHO, LONG, 32)
    text["Numba ssucb"] = lambda: numba_loops.sweep("ssucb", RHO, LONG, 2)
    race("1 rho x 32 seeds", LONG, pair("ssucb.released", RHO, LONG, 32), rounds)
    text["Numba ssucb.released"] = lambda: numba_loops.sweep("ssucb.released", RHO, LONG, 32)
    race("1 rho x 32 seeds", LONG, text, rounds)


def index(rounds):
    horizon = 2**20  # for 1,024 arms
    peer = functools.partial(numba_loops.sweep, "ssucb", RHO, horizon, 8)
    for name in "index", "index.kept":
        runs = {f"jaxrot {name} ssucb": functools.partial(ours, name, RHO, horizon, 8)}
        race("1 rho x 8 seeds", horizon, runs | {"Numba's full scan ssucb": peer}, rounds)


def thompson(rounds):
    horizon = 320**2  # for 320 arms
    race("1 rho x 16 seeds", horizon, pair("ss_thompson", RHO, horizon, 16), rounds)


def later(rounds):
    one_arm = "ucbt_asw", "aucbt_asw", "cbt", "optimal_stopping", "marginal_value", "forager"
    for name in *one_arm, "always_fresh", "ss_greedy", "blackbox", "elimination":
        race("1 rho x 256 seeds", MIDDLE, pair(name, RHO, MIDDLE, 256), rounds)


def relatives(rounds):
    names = "ucb_tp", "cusum", "optimal_stopping", "marginal_value"
    for rhos, seeds in (RHO, 1024), (panel_rhos(MIDDLE), 256):
        runs = {f"jaxrot {n}": functools.partial(ours, n, rhos, MIDDLE, seeds) for n in names}
        race(f"{len(rhos)} rho x {seeds:,} seeds", MIDDLE, runs, rounds)
        forager = functools.partial(ours, "forager", rhos, MIDDLE, seeds)
        time_ratio(
            "forager's time over marginal_value's", forager, runs["jaxrot marginal_value"], rounds
        )


def tuning(rounds):
    """The tutorial's candidates in shared batches, and each in a batch of its own."""
    candidates = [Cusum(scale=s, limit=x) for s in (0.5, 1, 2, 3) for x in (2, 4, 8, 16)]

    def regrets(policies):
        results = jaxrot.sweep(policies, rho=RHO, horizon=LONG, seeds=32, progress=False)
        return results.runs["regret"].reshape(-1, 32)

    with ThreadPoolExecutor(machine.cores()) as pool:
        runs = {
            "together cusum": lambda: regrets(candidates),
            "apart cusum": lambda: np.concatenate(list(pool.map(regrets, candidates))),
        }
        race("16 candidates x 32 seeds", LONG, runs, rounds)


def core_time(rounds):
    print("\n1 rho, T = 1,000,000: one core's time for a pull")
    for name, policy in POLICIES.items():
        seeds = machine.cores() * (256 if policy.slots(LONG) == 1 else 1)
        run = functools.partial(ours, name, RHO, LONG, seeds)
        run()
        seconds = np.median([timed(run)[1] for _ in range(rounds)]) * machine.cores()
        print(f"  {name:28}{seconds / (seeds * LONG) * 1e9:8.1f} ns", flush=True)


def cores(rounds):
    work = "ucb_tp", RHO, MIDDLE, 2048
    with ThreadPoolExecutor(1) as one:
        runs = {
            "all cores ucb_tp": lambda: ours(*work),
            "one core ucb_tp": lambda: ours(*work, executor=one),
        }
        race("jaxrot", MIDDLE, runs, rounds)
    runs = {
        "all cores ucb_tp": lambda: numba_loops.sweep(*work),
        "one core ucb_tp": lambda: numba_loops.sweep(*work, threads=1),
    }
    race("Numba", MIDDLE, runs, rounds)


def one_seed(rounds):
    key = jax.random.fold_in(jax.random.key(0), 0)
    for play in jaxrot.simulate, jaxrot.trace:
        print(f"\nOne seed, T = {LONG:,}: a plain call of {play.__name__}, over a sweep's time")
        for name, policy in POLICIES.items():
            call = functools.partial(play, key, policy, jaxrot.Env(RHO[0]), LONG)
            sweep = functools.partial(ours, name, RHO, LONG, 1)
            time_ratio(name, lambda call=call: jax.block_until_ready(call()), sweep, rounds)


def one_call(rounds):
    """So short a run takes no time itself. What is left is the checks and the stamp."""
    key, env, calls = jax.random.key(0), jaxrot.Env(RHO[0]), 100

    def repeated(name):
        for _ in range(calls):
            jaxrot.simulate(key, POLICIES[name], env, 100).regret.block_until_ready()

    print("\nOne plain call of simulate, T = 100")
    for name in "ucb_tp", "cusum", "index":
        repeated(name)
        seconds = [timed(functools.partial(repeated, name))[1] for _ in range(rounds)]
        print(f"  {name:28}{np.median(seconds) / calls * 1e3:6.1f} ms", flush=True)


def own_loop(rounds):
    """The manual's first loop, against `simulate` under the same `jit` and `vmap`."""
    env, keys = jaxrot.Env(RHO[0]), jax.random.split(jax.random.key(0), 256)

    def stepped(policy, key):
        def step(carry, t):
            learner, bandit, regret = carry
            action = policy.select(learner, t)
            bandit, outcome = env.step(bandit, action)
            learner = policy.update(learner, t, action, outcome.reward)
            return (learner, bandit, regret + outcome.regret), None

        start = policy.init(key, jaxrot.Problem(MIDDLE, env.rho, best=1)), env.init(key), 0.0
        return jax.lax.scan(step, start, np.arange(1, MIDDLE + 1))[0][-1]

    def simulated(policy, key):
        return jaxrot.simulate(key, policy, env, MIDDLE).regret

    def batched(play, policy):
        compiled = jax.jit(jax.vmap(functools.partial(play, policy)))
        return lambda: compiled(keys).block_until_ready()

    print("\n256 seeds, T = 100,000: a loop over env.step, as a multiple of simulate's time")
    for name in "ucb_tp", "aucb_tp", "marginal_value":
        policy = POLICIES[name]
        time_ratio(name, batched(stepped, policy), batched(simulated, policy), rounds)


def growth(rounds):
    print("\nTime, as a multiple")
    for name, seeds in ("ucb_tp", 512), ("aucb_tp", 512), ("ssucb", 16), ("ssucb.released", 16):
        run = functools.partial(ours, name, RHO)
        base = functools.partial(run, MIDDLE, seeds)
        for what, more in ("horizon", (LONG, seeds)), ("seeds", (MIDDLE, 10 * seeds)):
            time_ratio(f"{name}, ten times the {what}", functools.partial(run, *more), base, rounds)


def saving(rounds):
    def save(*work, load=False):
        out = tempfile.mkdtemp(dir=folder)
        ours("ucb_tp", *work, out=out)
        return load and jaxrot.load(out).runs

    print("\nTime, as a multiple")
    work = panel_rhos(MIDDLE), MIDDLE, 512
    saved, unsaved = functools.partial(save, *work), functools.partial(ours, "ucb_tp", *work)
    short = [functools.partial(save, RHO, 100, seeds, load=True) for seeds in (10**6, 10**5)]
    with tempfile.TemporaryDirectory() as folder:
        # The difference is small beside the noise, so it takes more rounds.
        time_ratio("8 rho x 512 seeds, saved against not", saved, unsaved, 7 * rounds)
        time_ratio("save and load 10^6 short runs against 10^5", *short, rounds)


def measures(rounds):
    print("\nTime with the manual's three measures, as a multiple of that without")
    for rhos, seeds in (RHO, 4096), (panel_rhos(MIDDLE), 512):
        plain = functools.partial(ours, "ucb_tp", rhos, MIDDLE, seeds)
        three = {name: MEASURES[name] for name in ("switches", "good", "simple")}
        measured = functools.partial(plain, measures=three)
        time_ratio(f"ucb_tp, {len(rhos)} rho x {seeds:,} seeds", measured, plain, rounds)


def adaptive(rounds):
    from adversaries import Ambush  # it loads Matplotlib, which the other sections do without

    print("\nUCB-TP's time under an adaptive rule, as a multiple of that under Random")
    rules = {
        "ambush": Ambush(),
        "uneven": rotting.Uneven(),
        "budget of V": rotting.Budget(rotting.Constant(), total=500),
        "budget of S": rotting.Budget(rotting.Ceiling(0.9), changes=10**5),
    }
    for rhos, seeds in (RHO, 512), (panel_rhos(LONG), 256):
        play = functools.partial(ours, "ucb_tp", rhos, LONG, seeds)
        random = functools.partial(play, env=jaxrot.Env(rotting=rotting.Random()))
        for name, rule in rules.items():
            run = functools.partial(play, env=jaxrot.Env(rotting=rule))
            time_ratio(f"{name}, {len(rhos)} rho x {seeds} seeds", run, random, rounds)


def process(*words, **variables):
    """The seconds, peak megabytes and output of a fresh Python process."""
    with tempfile.TemporaryDirectory() as folder:
        began, command = time.perf_counter(), [sys.executable, *words]
        variables = os.environ | variables | {"PYTHONPATH": str(Path(jaxrot.__file__).parents[1])}
        child = subprocess.Popen(command, cwd=folder, env=variables, stdout=subprocess.PIPE)
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{command} failed")
    return (
        time.perf_counter() - began,
        usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3),
        output,
    )


def cold(rounds):
    paper, numba = ["-m", "jaxrot", "paper", "--quiet"], str(Path(numba_loops.__file__).resolve())
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        commands = {
            "jaxrot paper --released": lambda: process(*paper, "--released"),
            "Numba, the same runs": lambda: process(numba),
            "jaxrot paper": lambda: process(*paper),
            "jaxrot paper --horizon 1e3": lambda: process(*paper, "--horizon=1e3"),
            "the same, with JAX's cache": lambda: process(*paper, "--horizon=1e3", **cache),
        }
        commands["the same, with JAX's cache"]()  # this fills it
        found = np.array([[run()[:2] for run in commands.values()] for _ in range(rounds)])
    print("\nWhole processes, cold")
    for name, (seconds, memory) in zip(commands, np.median(found, axis=0), strict=True):
        print(f"  {name:28}{seconds:6.1f} s   peak memory {memory:5.0f} MB")
    ratios = found[:, 0, 0] / found[:, 1, 0]
    print(f"  {'the first over the second':46}{spread(ratios)}", flush=True)


def memory(rounds):
    sweep = f"jaxrot.sweep(jaxrot.UCBTP(), rho={panel_rhos(10**4)}, horizon=1e4, seeds=1e5).runs"
    print(
        f"\n8 rho x 100,000 seeds: peak memory {process('-c', f'import jaxrot; {sweep}')[1]:.0f} MB"
    )


def loop_flag(rounds):
    """Only jaxlib before 0.12 reads the flag, and only when a process starts."""
    flag = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"
    code = (
        f"import sys; sys.path.append({str(Path(__file__).resolve().parent)!r})\n"
        "import functools; from harness.races import CONTESTED, ours, timed\n"
        "for name in CONTESTED:\n"
        f"    run = functools.partial(ours, name, {RHO}, 10**4, 1000)\n"
        f"    print(min(timed(run)[1] for _ in range({rounds} + 1)))"
    )
    without, with_it = (
        np.array(process("-c", code, XLA_FLAGS=x)[2].split(), float) for x in ("", flag)
    )
    print("\n1,000 seeds, T = 10,000: time without the loop flag against with it")
    for name, ratio in zip(CONTESTED, without / with_it, strict=True):
        print(f"  {name:28}{ratio:6.2f}x")


# The peak memory of a child starts from its parent's, so those sections come first.
PROCESSES = memory, cold, loop_flag
RACES = threshold, vectorised, ssucb, index, thompson, later, relatives, tuning, cores
OTHERS = one_seed, one_call, own_loop, growth, saving, measures, adaptive, core_time
SECTIONS = {f.__name__: f for f in (*PROCESSES, *RACES, *OTHERS)}


def parse_options():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    known = f"accelerator, or of {', '.join(SECTIONS)}; by default all of those"
    parser.add_argument("sections", nargs="*", help=known)
    parser.add_argument("--rounds", type=int, help="by default 5, or 1 with --quick")
    parser.add_argument("--policy", nargs="+", choices=POLICIES, metavar="NAME", default=POLICIES)
    parser.add_argument("--seeds", type=int, help="for each rho on an accelerator; by default 1024")
    parser.add_argument("--stand-in", action="store_true", help="let the CPU play the accelerator")
    parser.add_argument("--quick", action="store_true", help="check it within a time limit")
    parser.add_argument("--minutes", type=float, help="that limit; by default 8")
    options = parser.parse_args()

    wanted = options.sections = set(options.sections or SECTIONS)
    if unknown := wanted - {"accelerator", *SECTIONS}:
        parser.error(f"unknown sections: {', '.join(unknown)}")
    if options.quick and wanted != {"accelerator"}:
        parser.error("--quick is for the section accelerator alone")
    if options.minutes is not None and not (options.quick and 0 < options.minutes < math.inf):
        parser.error("--minutes must be a number above 0, and needs --quick")
    if options.rounds is not None and options.rounds < 1:
        parser.error("--rounds must be at least 1")
    if options.seeds is not None and wanted != {"accelerator"}:
        parser.error("--seeds is for the section accelerator alone")
    if options.seeds is not None and options.seeds < accelerator_races.FEWEST_SEEDS:
        parser.error(f"--seeds must be at least {accelerator_races.FEWEST_SEEDS}")
    if numba_loops is None and wanted != {"accelerator"}:
        parser.error("Numba is missing: install jaxrot with its bench extra")
    if not hasattr(os, "wait4") and (lost := wanted & {f.__name__ for f in PROCESSES}):
        parser.error(f"only Linux and macOS can run {', '.join(lost)}: name the other sections")
    return options


def print_setting():
    """Name the versions and the hardware, for a report."""
    versions = {
        "jaxrot": jaxrot.__version__,
        "Python": platform.python_version(),
        "JAX": jax.__version__,
        "jaxlib": jaxlib.__version__,
    }
    if numba_loops:
        versions["Numba"] = numba_loops.numba.__version__
    print(", ".join(f"{name} {version}" for name, version in versions.items()))
    print(
        f"{len(jax.devices())} x {jax.devices()[0].device_kind}; {machine.cores()} CPU cores, "
        f"{platform.system()} {platform.machine()}; XLA_FLAGS={os.getenv('XLA_FLAGS', '')}",
        flush=True,
    )


def main():
    options, began = parse_options(), time.perf_counter()
    rounds = options.rounds or (1 if options.quick else 5)
    print_setting()
    for name, section in SECTIONS.items():
        if name in options.sections:
            section(rounds)
    if "accelerator" in options.sections:
        left = 60 * (options.minutes or 8) - (time.perf_counter() - began)
        seconds = left if options.quick else None
        names, seeds = options.policy, options.seeds
        sys.exit(accelerator_races.run(names, rounds, seeds, options.stand_in, seconds))


if __name__ == "__main__":
    main()
