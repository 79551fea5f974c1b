"""The base of policies that pull the arm with the largest index."""

import inspect
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrot.backend import best_slot, draws
from jaxrot.backend.floats import KahanSum
from jaxrot.backend.indexing import change_slot
from jaxrot.inputs import checks
from jaxrot.parameters.pytrees import by_name_only, is_built_in
from jaxrot.policies.contract.base import Problem
from jaxrot.policies.contract.own_loops import as_in_the_engine, check_step
from jaxrot.policies.shared.subsample import DrawsArms
from jaxrot.rules import Action


class Tallies(NamedTuple):
    n: Array
    total: KahanSum


class IndexState(NamedTuple):
    """The `Tallies`, and more. A policy that needs no more has only those as its state."""

    n: Array
    total: KahanSum
    drawn: Array  # how many arms so far
    key: draws.Words
    stats: Any


_EXTRAS = "normal", "uniform", "key", "stats"


class IndexPolicy(DrawsArms):
    """Subclass this and write `index`.

    It draws a sample of arms and pulls each once. From then on it pulls the arm with the largest
    index, and on a tie the one drawn first. If any index is NaN it names slot -1, which makes the
    run's regret NaN.

    The index may be random, and may read statistics of your own. With `arms_at`, the sample grows.

    Args:
        arms: how many arms to draw. By default ⌈√T⌉. Static, and given by name.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxrot
        >>> class UCB(jaxrot.IndexPolicy):
        ...     confidence: float = 2.0
        ...
        ...     def index(self, n, total, t):
        ...         return total / n + jnp.sqrt(self.confidence * jnp.log(t) / n)
        >>> run = jaxrot.simulate(jax.random.key(0), UCB(), jaxrot.Env(rho=1e-3), horizon=10_000)
        >>> print(f"{run.regret / 10_000:.2f} per pull, {run.arms_drawn} arms")
        0.38 per pull, 100 arms
    """

    # By name only, so that a subclass's own parameters come first.
    arms: int | None = by_name_only(DrawsArms, "arms")

    _extra_parameters: ClassVar = {"index": _EXTRAS}
    _unplayed_methods: ClassVar = {}

    def index(self, n: Array, total: Array, t: Array, *extras: Any, **by_name: Any) -> ArrayLike:
        """Each arm's index for step `t`, from its number of pulls and the sum of its rewards.

        `n` and `total` have one entry for each arm. All three are floats. `n` is at least 1, except
        for the arms that `arms_at` has not yet let in, whose indices are ignored.

        To be given any of these too, add a parameter of that name, with no default:

        - `normal`: a standard normal for each arm;
        - `uniform`: a number for each arm, uniform on (0, 1);
        - `key`: a PRNG key, for any other distribution;
        - `stats`: what `init_stats` and `update_stats` keep.

        The first three come from the run's key, and are new at every step.
        """
        raise NotImplementedError(f"{type(self).__name__} must define index(n, total, t)")

    def init_stats(self, arms: int) -> Any:
        """Your own statistics of this many arms, before the first step: any pytree of arrays."""
        raise NotImplementedError(
            f"{type(self).__name__}.index takes stats, so it must define init_stats(arms)"
        )

    def update_stats(self, stats: Any, t: Array, arm: Array, reward: Array) -> Any:
        """The statistics once `arm` has paid `reward` at step `t`. `t` and `arm` are integers."""
        raise NotImplementedError(
            f"{type(self).__name__}.index takes stats, so it must define "
            "update_stats(stats, t, arm, reward)"
        )

    def arms_at(self, t: Array) -> ArrayLike:
        """Step `t`, a float, draws an arm if fewer than this many have been drawn.

        The first step always does, and none draws more than `arms` in all. By default infinite.
        """
        return jnp.inf

    @as_in_the_engine
    def init(self, key: Array, problem: Problem) -> Tallies | IndexState:
        extras, zeros = self._extras_taken(), jnp.zeros(self.slots(problem.horizon))
        if "stats" not in extras and not is_built_in(self.update_stats):
            raise TypeError(
                f"{type(self).__name__}.update_stats would never be called: add a parameter named "
                "stats to index, with no default"
            )
        n, total = zeros.astype(jnp.int32), KahanSum(value=zeros, lost=zeros)
        if not extras and not self._sample_grows():
            return Tallies(n=n, total=total)
        return IndexState(
            n=n,
            total=total,
            drawn=jnp.int32(0),
            key=draws.key_words(checks.single_key(key)),
            stats=self.init_stats(len(n)) if "stats" in extras else None,
        )

    def select(self, state: Any, t: Array) -> Action:
        if self._sample_grows():
            return self._select_while_growing(state, t)
        fresh = jnp.asarray(t <= len(state.n))
        best = best_slot.first_largest(
            lambda: self._indices(state, t), ready=~fresh, like=state.total.value
        )
        return Action(slot=jnp.where(fresh, t - 1, best), fresh=fresh)

    def _select_while_growing(self, state: IndexState, t: Array) -> Action:
        def indices() -> Array:
            return jnp.where(state.n > 0, self._indices(state, t), -jnp.inf)

        wanted = jnp.asarray(self.arms_at(jnp.asarray(t, float)), float)
        if wanted.shape != ():
            raise ValueError(
                f"{type(self).__name__}.arms_at must return one number, got shape {wanted.shape}"
            )
        fresh = state.drawn.astype(float) < jnp.clip(wanted, 1, len(state.n))
        best = best_slot.first_largest(indices, ready=~fresh, like=state.total.value)
        slot = jnp.where(fresh, state.drawn, best)
        return Action(slot=jnp.where(jnp.isnan(wanted), -1, slot), fresh=fresh)

    def update(self, state: Any, t: Array, action: Action, reward: Array) -> Any:
        check_step(self, state, t, reward)

        def count(old: Tallies) -> Tallies:
            return Tallies(n=old.n + 1, total=old.total.add(reward))

        tallies = change_slot(Tallies(n=state.n, total=state.total), action.slot, count)
        state = state._replace(n=tallies.n, total=tallies.total)
        if self._sample_grows():
            state = state._replace(drawn=state.drawn + jnp.int32(action.fresh))
        if "stats" in self._extras_taken():
            stats = self.update_stats(state.stats, t, jnp.asarray(action.slot), reward)
            state = state._replace(stats=stats)
        return state

    def _indices(self, state: Any, t: Array) -> Array:
        extras = {name: _extra(name, state, t) for name in self._extras_taken()}
        n, now = state.n.astype(float), jnp.asarray(t, float)
        index = jnp.asarray(self.index(n, state.total.value, now, **extras), float)
        if index.shape != n.shape:
            raise ValueError(
                f"{type(self).__name__}.index must return one number for each of its "
                f"{len(n)} arms, got shape {index.shape}"
            )
        return index

    def _sample_grows(self) -> bool:
        return type(self).arms_at is not IndexPolicy.arms_at

    def _extras_taken(self) -> list[str]:
        """The names of the parameters that `index` needs after its first three."""
        names = [
            parameter.name
            for parameter in list(inspect.signature(self.index).parameters.values())[3:]
            if parameter.default is parameter.empty
            and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        ]
        for name in names:
            if name not in _EXTRAS:
                raise TypeError(
                    f"{type(self).__name__}.index has a parameter {name}, but after n, total and t "
                    f"it can be given only these: {', '.join(_EXTRAS)}"
                )
        return names


def _extra(name: str, state: IndexState, t: Array) -> Any:
    """What `index` is given under this name."""
    if name == "stats":
        return state.stats
    key, arms = draws.step_key(state.key, t), len(state.n)
    if name == "key":
        return draws.as_key(jnp.stack(key))
    return draws.normals(key, arms) if name == "normal" else draws.uniforms(key, arms)
