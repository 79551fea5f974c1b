"""The leaderboard on real arms: the captions of a New Yorker contest. The rotting is synthetic.

python experiments/captions.py FILE [DIR]

FILE is the NEXT project's summary of contest 651. docs/findings.md says where to get it.
"""

import argparse

from leaderboard import leaderboard

import jaxrot

RATING_NOISE = jaxrot.noise.Gaussian(0.55)
RHO = [1e-5, 1e-4, 1e-3, 1e-2]
FILE_HELP = "the NEXT project's summary of caption contest 651: see docs/findings.md"


def environment(path):
    scores = jaxrot.reservoirs.Empirical.read(path, column="score")
    return jaxrot.Env(reservoir=scores, noise=RATING_NOISE)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help=FILE_HELP)
    parser.add_argument("folder", nargs="?", default="results/captions")
    options = parser.parse_args()
    env = environment(options.file)
    title = f"{len(env.reservoir.means):,} captions with synthetic rotting"
    leaderboard(options.folder, env, RHO, [1, 1.2, 1.5, 2, 3], title)
