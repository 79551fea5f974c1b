"""The command line's options and help."""

import argparse
import functools
import re
from pathlib import Path
from typing import Any, NoReturn

from jaxrot.cli import choices, specs
from jaxrot.measures import REGRET
from jaxrot.parameters.pytrees import PytreeDataclass
from jaxrot.policies.contract.base import Policy
from jaxrot.rules import PARTS
from jaxrot.version import VERSION

_EXAMPLES = {
    "paper": ["jaxrot paper", "jaxrot paper --released --horizon 1e5 --seeds 100 --out small"],
    "sweep": [
        'jaxrot sweep --policy ucb_tp "ucb_tp(confidence=2)" --rho "T^-0.5" --horizon 1e5 '
        "--out runs",
        "jaxrot sweep --policy my_module:MyPolicy --rho 0.1 --horizon 1e6 --rotting harmonic",
        "jaxrot sweep --policy optimal_stopping cbt --rho 1e-3 --horizon 1e5 "
        '--reservoir "empirical(file=arms.csv, column=score)"',
        'jaxrot sweep --policy "ss_greedy(arms=T^(2/3))" "cbt(beta=reservoir.beta)" --rho 1/T '
        '--horizon 1e4 1e5 --reservoir "beta_regular(beta=1)" "beta_regular(beta=2)" '
        "--seeds 50:100 --out job1",
    ],
    "trace": ["jaxrot trace --policy ucb_tp marginal_value --rho 1e-3 --horizon 1e4 --out run.png"],
    "plot": [
        "jaxrot plot runs",
        "jaxrot plot runs --kind time --rho 1e-3 --out time.pdf",
        "jaxrot plot runs --x confidence --measure arms_drawn",
    ],
    "summary": [
        "jaxrot summary runs",
        "jaxrot summary job0 job1 --format latex --columns horizon --value over_optimum",
    ],
    "slopes": ["jaxrot slopes runs --x horizon", "jaxrot slopes runs --x confidence delta"],
}


class _Once(argparse.Action):
    """Store an option's value, or a flag. By default, a second use would replace the first."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        used = vars(namespace).setdefault("used_once", set())
        if self.dest in used:
            raise argparse.ArgumentError(self, "takes no list, and is given twice")
        used.add(self.dest)
        setattr(namespace, self.dest, True if self.nargs == 0 else values)


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.register("action", None, _Once)
        self.register("action", "store_true", functools.partial(_Once, nargs=0, default=False))

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _add_key(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--key", default="0", metavar="N", help="for jax.random.key (default 0)")


def _add_trust(parser: argparse.ArgumentParser) -> None:
    text = "say that the code is the same, even where its stamps differ"
    parser.add_argument("--trust", action="store_true", help=text)


def _choices(kind: type[PytreeDataclass]) -> str:
    return f"{', '.join(specs.built_in(kind))} or module:Name"


def _add_parts(parser: argparse.ArgumentParser, several: bool) -> None:
    for name, kind in PARTS.items():
        how: dict[str, Any] = {"nargs": "+", "action": "extend"} if several else {"nargs": 1}
        parser.add_argument(f"--{name}", help=_choices(kind), **how)


def _add_running(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seeds",
        default="10",
        metavar="N",
        help="runs of each (default 10), or 50:100 for seeds 50 to 99",
    )
    _add_key(parser)
    parser.add_argument("--device", metavar="NAME", help="cpu, gpu or tpu (default: JAX's)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    parser.add_argument("--tile-size", metavar="N", help="the most runs in one tile")
    _add_trust(parser)


def _add_grid(parser: argparse.ArgumentParser, required: bool, policy_help: str) -> None:
    for flag, metavar, text in [
        ("--policy", "POLICY", policy_help),
        ("--rho", "RHO", 'numbers, or rules such as "T^-0.5" (keep the quotes)'),
        ("--horizon", "T", "numbers such as 1e6"),
    ]:
        parser.add_argument(
            flag, nargs="+", action="extend", required=required, metavar=metavar, help=text
        )


def _add_table(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a table for a paper, with the best means in bold")
    group.add_argument("--format", choices=["markdown", "latex"], help="default markdown")
    group.add_argument(
        "--columns",
        nargs="+",
        action="extend",
        help="rho (default), horizon, env, policy or a parameter",
    )
    group.add_argument("--value", help="per_pull (default), over_optimum, regret or a measure")
    group.add_argument("--higher-is-better", action="store_true", help="as for rewards")


def _parser() -> argparse.ArgumentParser:
    def examples(lines: list[str]) -> str:
        return "\n  ".join(["examples:", *lines])

    layout = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        "jaxrot",
        description="Simulate rotting bandits with infinitely many arms.",
        epilog=examples([lines[0] for lines in _EXAMPLES.values()]),
        formatter_class=layout,
    )
    parser.add_argument("--version", action="version", version=f"jaxrot {VERSION}")
    quiet = "print only warnings and errors"
    parser.add_argument("-q", "--quiet", action="store_true", help=quiet)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name,
            help=text,
            description=text,
            epilog=examples(_EXAMPLES[name]),
            formatter_class=layout,
        )
        sub.add_argument(
            "-q", "--quiet", action="store_true", default=argparse.SUPPRESS, help=quiet
        )
        return sub

    paper = command(
        "paper", "run the experiment of Kim, Vojnovic and Yun (2022) and draw its figure"
    )
    paper.add_argument("--horizon", default="1e6", metavar="T", help="the largest T (default 1e6)")
    paper.add_argument(
        "--released", action="store_true", help="follow the authors' scripts, not the text"
    )
    paper.add_argument(
        "--out", type=Path, metavar="DIR", help="default results/paper, or results/paper-released"
    )
    _add_running(paper)

    sweep = command("sweep", "run every policy at every rho and horizon, in every environment")
    _add_grid(sweep, True, _choices(Policy))
    _add_parts(sweep, several=True)
    sweep.add_argument(
        "--measure",
        nargs="+",
        action="extend",
        help=f"add these up too: {', '.join(choices.MEASURES)} or module:function",
    )
    sweep.add_argument("--out", type=Path, metavar="DIR", help="save here, and resume from here")
    _add_running(sweep)

    trace = command("trace", "draw one run of each policy: the pulled arm's mean at every step")
    trace.add_argument("--policy", nargs="+", action="extend", required=True, help=_choices(Policy))
    trace.add_argument(
        "--rho", required=True, help='a number, or a rule such as "T^-0.5" (keep the quotes)'
    )
    trace.add_argument("--horizon", required=True, metavar="T", help="up to 1e8")
    _add_parts(trace, several=False)
    _add_key(trace)
    trace.add_argument("--seed", metavar="N", help="the run that a sweep has under this seed")
    trace.add_argument(
        "--out", type=Path, default="trace.png", metavar="FILE", help="default trace.png"
    )

    plot = command("plot", "plot saved results, with a panel for each environment")
    plot.add_argument(
        "--kind", choices=["rho", "horizon", "time", "spread"], help="what to draw against"
    )
    plot.add_argument("--log", action="store_true", help="logarithmic axes")
    plot.add_argument("--per-pull", action="store_true", help="divide by the pulls")
    plot.add_argument("--over-optimum", action="store_true", help="divide by the lower bound")
    plot.add_argument(
        "--baselines", action="store_true", help="add the lower bound, and always_fresh's regret"
    )
    plot.add_argument(
        "--out", type=Path, metavar="FILE", help="default DIR/plot.png, or plot.png for several"
    )
    slopes = command("slopes", "fit the exponent of each line of saved results")
    axis = "the axis, such as horizon or confidence, and then whatever moves with it"
    for reader in plot, slopes:
        reader.add_argument("--x", nargs="+", action="extend", required=reader is slopes, help=axis)
    summary = command("summary", "print a table of saved results")
    _add_table(summary)
    for reader in plot, slopes, summary:
        reader.add_argument(
            "directories", type=Path, nargs="+", metavar="DIR", help="several are joined"
        )
        reader.add_argument(
            "--env", nargs="+", action="extend", metavar="ENV", help="only these environments"
        )
        reader.add_argument(
            "--measure", default=REGRET, help="regret (default), arms_drawn, or one of the sweep's"
        )
        _add_grid(reader, False, "only these labels")
        _add_trust(reader)
    return parser


def parse(words: list[str]) -> argparse.Namespace:
    """Raise ValueError for a bad command line."""
    # argparse takes -1e-3 for an option. With a space before it, it reaches the check of its value.
    return _parser().parse_args([f" {w}" if re.match(r"-[\d.]", w) else w for w in words])
