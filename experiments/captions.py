"""The leaderboard on real arms: the captions of a New Yorker contest. The rotting is synthetic.

python experiments/captions.py [DIR]

data/README.md has the credit for the scores.
"""

import sys
from pathlib import Path

from leaderboard import leaderboard

import jaxrot

SCORES = Path(__file__).parent / "data" / "captions-651.csv"
RATING_NOISE = jaxrot.noise.Gaussian(0.55)
RHO = [1e-5, 1e-4, 1e-3, 1e-2]


def environment():
    return jaxrot.Env(reservoir=jaxrot.reservoirs.Empirical.read(SCORES), noise=RATING_NOISE)


if __name__ == "__main__":
    folder = sys.argv[1] if sys.argv[1:] else "results/captions"
    ticks, title = [0.2, 0.3, 0.5, 0.7, 1], "9,250 captions with synthetic rotting"
    leaderboard(folder, environment(), RHO, ticks, (0.18, 1.2), title)
