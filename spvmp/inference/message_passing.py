"""Variational message passing to convergence: refresh the non-conjugate messages, settle, and repeat."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from numpy.linalg import LinAlgError

from spvmp.arrays import Array
from spvmp.inference.graph import Held, Holds, State
from spvmp.inference.settling import Settler

_MOST_PASSES = 300
_MOST_HALVINGS = 30
_MEMORY = 4
# Extrapolate once a pass leaves more than this share of the gain that the last one had.
_SLOW_PASS = 0.05
# Quadrature makes the bound slightly rough, so a step that nears the fixed point may lower it this much.
_ROUGHNESS = 0.5


@dataclass(frozen=True)
class _Pass:
    """One pass over the rows: the state before it, the true bound there, and where its messages lead."""

    before: State
    fresh: State
    after: State | None

    @property
    def gain(self) -> float:
        return np.inf if self.after is None else self.after.bound - self.fresh.bound

    def improves_on(self, other: "_Pass") -> bool:
        rise = self.fresh.bound - other.fresh.bound + self.fresh.rounding
        return rise >= 0 or (rise > -_ROUGHNESS and self.gain < other.gain)


class MessagePassing:
    """Runs a settler's graph until the bound can gain less than a tolerance. `swept` hears each new bound."""

    def __init__(self, settler: Settler, swept: Callable[[float], None] = lambda _: None) -> None:
        self.settler, self.graph, self.swept = settler, settler.graph, swept

    def run(self, start: State, tolerance: float) -> tuple[State, bool]:
        """The last state, and whether it converged. Raises `LinAlgError` if it cannot even start."""
        if not self.graph.non_conjugate:
            state = self.settler.settle(start.q, {}, tolerance, lambda state: self.swept(state.bound))
            return state, self.settler.converged
        last = self._pass(self.settler.settle(start.q, start.held, max(tolerance, 0.1)), tolerance, np.inf)
        if not np.isfinite(last.fresh.bound):
            raise LinAlgError("the bound is not finite")
        history: deque[tuple[Holds, Array]] = deque(maxlen=_MEMORY)
        earlier_gain = np.inf
        for _ in range(_MOST_PASSES):
            self.swept(last.fresh.bound)
            if last.after is not None and last.gain < tolerance + 10 * last.fresh.rounding:
                return last.after, self.settler.converged
            if last.after is not None and earlier_gain < np.inf:
                shifts = [last.after.q[node].shift_from(last.before.q[node]) for node in self.settler.free]
                history.append((last.fresh.held, np.concatenate(shifts)))
            slow = last.gain > _SLOW_PASS * earlier_gain and len(history) > 1
            step = self._extrapolated(last, history, tolerance) if slow else None
            if slow and step is None:
                history = deque([history[-1]], _MEMORY)
            step = step or self._shortened(last, tolerance)
            if step is None:
                break
            earlier_gain, last = last.gain, step
        stuck = State(last.before.q, last.before.held, last.fresh.bound)
        return stuck, last.gain < 0.01 + 100 * last.fresh.rounding

    def _pass(self, state: State, tolerance: float, earlier_gain: float) -> _Pass:
        fresh = self.graph.refresh(state)
        try:
            inner = max(tolerance / 10, min(earlier_gain / 1000, 0.01))
            return _Pass(state, fresh, self.settler.settle(fresh.q, fresh.held, inner))
        except LinAlgError:
            return _Pass(state, fresh, None)

    def _shortened(self, last: _Pass, tolerance: float) -> _Pass | None:
        """The step to the fresh messages, halved until it improves the bound."""
        if last.after is not None and (full := self._pass(last.after, tolerance, last.gain)).improves_on(
            last
        ):
            return full
        for halvings in range(1, _MOST_HALVINGS):
            share = 0.5**halvings
            held = _blend([last.before.held, last.fresh.held], [1 - share, share])
            if step := self._attempt(last, last.before, held, tolerance):
                return step
        return None

    def _extrapolated(
        self, last: _Pass, history: Sequence[tuple[Holds, Array]], tolerance: float
    ) -> _Pass | None:
        """Anderson's step: the blend of recent messages whose shifts in the posteriors most nearly cancel."""
        messages, shifts = zip(*history, strict=True)
        overlaps = np.array([[a @ b for b in shifts] for a in shifts])
        if not (np.isfinite(overlaps).all() and overlaps.diagonal().min() > 0):
            return None
        shares = np.linalg.solve(overlaps + 1e-6 * np.diag(overlaps.diagonal()), np.ones(len(shifts)))
        return self._attempt(
            last, last.after or last.before, _blend(messages, shares / shares.sum()), tolerance
        )

    def _attempt(self, last: _Pass, near: State, held: Holds, tolerance: float) -> _Pass | None:
        try:
            state = self.settler.settle(near.q, held, max(tolerance / 10, min(last.gain / 1000, 0.01)))
        except LinAlgError:
            return None
        step = self._pass(state, tolerance, last.gain)
        return step if step.improves_on(last) else None


def _blend(holds: Sequence[Holds], shares: Sequence[float] | Array) -> Holds:
    pairs = [(each, float(share)) for each, share in zip(holds, shares, strict=True)]
    return {
        fragment: Held(
            {
                node: reduce(add, [each[fragment].messages[node] * share for each, share in pairs])
                for node in held.nodes
            },
            sum(each[fragment].constant * share for each, share in pairs),
        )
        for fragment, held in holds[0].items()
    }
