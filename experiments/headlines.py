"""Write the synthetic table of headlines that the README reads. None of its numbers is real.

python experiments/headlines.py [FILE]
"""

import sys
from pathlib import Path

import numpy as np
from clicks import headline_rate

TABLE = Path(__file__).parent / "data" / "synthetic-headlines.csv"
HEADLINES = 1000


def table():
    """The text of the file. Each headline has its own true rate, and 2,000 to 20,000 views."""
    random = np.random.RandomState(0)  # its numbers are the same in every release of NumPy
    true_rates = headline_rate(random.permutation(np.arange(HEADLINES) + 0.5) / HEADLINES)
    impressions = random.randint(2000, 20_001, HEADLINES)
    clicks = random.binomial(impressions, true_rates)
    rows = (
        f"h{number},{shown},{clicked},{clicked / shown:.5f}\n"
        for number, (shown, clicked) in enumerate(zip(impressions, clicks, strict=True), 1)
    )
    return "headline,impressions,clicks,rate\n" + "".join(rows)


if __name__ == "__main__":
    Path(sys.argv[1] if sys.argv[1:] else TABLE).write_text(table(), encoding="utf-8")
