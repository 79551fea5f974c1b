"""The revision of built-in code, which stands in for its stamp.

When a change moves a built-in's numbers, raise its revision here, in the cases where they moved.
Saved runs of another revision are then never mixed with new ones. Formats 1 to 4 hold revision 1.
"""

import numpy as np

from jaxrot.env import Env
from jaxrot.parameters.pytrees import PytreeDataclass, with_inner_parts
from jaxrot.policies.aucb_tp import AUCBTP
from jaxrot.policies.aucbt_asw import AUCBTASW
from jaxrot.policies.contract.base import ceil_sqrt
from jaxrot.policies.elimination import Elimination
from jaxrot.policies.forager import Forager
from jaxrot.policies.marginal_value import MarginalValue
from jaxrot.policies.optimal_stopping import OptimalStopping
from jaxrot.policies.ucb_tp import UCBTP
from jaxrot.policies.ucbt_asw import UCBTASW
from jaxrot.reservoirs import Empirical


def revision(part: PytreeDataclass, horizon: int) -> int:
    """Return the revision of a policy or an `Env`. A subclass has that of its built-in base."""
    return 1 + sum(_changes(inner, horizon) for inner in with_inner_parts(part))


def _changes(part: PytreeDataclass, horizon: int) -> int:
    """Count the changes to the numbers of this part alone."""
    match part:
        case Env():  # the place for a change of the rules, the engine or the random numbers
            return 0
        case Empirical():  # it favoured some of many means, and took the last for the best
            return len(part.means) > 10**5 or bool(part.means[-1] < np.max(part.means))
        case OptimalStopping():  # it ignored the horizon, and its boundary was a staircase
            return 1
        case UCBTP() | MarginalValue() | Forager():  # these and the rest lost digits of long sums
            return horizon > 10**6
        case UCBTASW():
            return horizon > 10**5
        case AUCBTP():
            return min(part.block_length or ceil_sqrt(horizon), horizon) > 10**6
        case AUCBTASW():
            return min(part.block_length or ceil_sqrt(horizon), horizon) > 10**5
        case Elimination():
            return min(2 ** part._epochs(horizon)[-1] - 1, horizon) > 10**6
    return 0
