"""Non-conjugate variational message passing (Knowles and Minka, 2011), with Anderson (1965) acceleration.

Each pass refreshes the messages from the rows, and maximises the bound under them. The plain iteration
can overshoot, cycle or creep. So a step that lowers the bound is damped, and a slow run of steps is
extrapolated, in the form of Walker and Ni (2011).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np
from numpy.linalg import LinAlgError

from spvmp.arrays import Array
from spvmp.inference.vmp.coordinate_ascent import CoordinateAscent
from spvmp.inference.vmp.graph import HeldMessages, Holds, State


@dataclass(frozen=True)
class _Move:
    """The messages and centres that a share of a pass leads to, and the whole pass's shift in posteriors."""

    held: Holds
    centres: Array
    shift: Array


@dataclass(frozen=True)
class _Pass:
    """One pass over the rows: the state before it, the true bound there, and where its messages lead."""

    ascent: CoordinateAscent
    before: State
    fresh: State
    after: State | None

    @property
    def gain(self) -> float:
        """A fall can only be rounding error, and is no sign of convergence."""
        return np.inf if self.after is None else abs(self.after.bound - self.fresh.bound)

    def move(self, share: float) -> _Move:
        (centres, shift), shares = self._changes, np.array([1 - share, share])
        return _Move(_blend([self.before.held, self.fresh.held], shares), shares @ centres, shift)

    @cached_property
    def _changes(self) -> tuple[Array, Array]:
        before, after = self.before.q, (self.after or self.before).q
        shift = np.concatenate([after[node].shift_from(before[node]) for node in self.ascent.free])
        return np.array([self.ascent.centres(before), self.ascent.centres(after)]), shift

    def improves_on(self, other: "_Pass") -> bool:
        options = self.ascent.options.fixed_point
        if self.fresh.magnitude > options.lost_digits * (1 + other.fresh.magnitude):
            return False
        rise = self.fresh.bound - other.fresh.bound + other.fresh.rounding
        return rise >= 0 or (rise > -options.roughness and self.gain < other.gain)


class DampedFixedPoint:
    """Gives up after `most_passes`, or when steps must be shorter than `least_share` of a whole one."""

    def __init__(self, ascent: CoordinateAscent, most_passes: int, least_share: float | None = None) -> None:
        self.ascent, self.most_passes, self.options = ascent, most_passes, ascent.options.fixed_point
        self.least_share = self.options.least_share if least_share is None else least_share
        self.passes = 0  # over all runs
        graph = ascent.graph
        self._many_rows = graph.n_rows > self.options.many_rows_per_coefficient * graph.n_coefficients

    def run(
        self, start: State, tolerance: float, on_sweep: Callable[[float], None] = lambda _: None
    ) -> tuple[State, float]:
        """From a relaxed state: the last one, and what the bound could still gain.

        Raises `LinAlgError` if it cannot start.
        """
        last = self._pass(start, tolerance, np.inf)
        del start  # A large model's states are most of its memory, so none is kept longer than it must be.
        if not np.isfinite(last.fresh.bound):
            raise LinAlgError("the bound is not finite")
        on_sweep(last.fresh.bound)
        history: list[_Move] = []  # all of the same share
        share, failures, options = 1.0, 0, self.options
        for _ in range(self.most_passes):
            if (
                last.after is not None
                and last.gain < tolerance + options.gain_roundings * last.fresh.rounding
            ):
                return last.after, min(last.gain, tolerance)
            step = self._step(last, history, share, tolerance)
            if step is not None and step.improves_on(last):
                # Extrapolation presumes a linear iteration, whose gain falls and is about realised.
                rise = step.fresh.bound - last.fresh.bound
                linear = step.gain < last.gain < np.inf and (
                    not history or rise > options.linear_gain * share * last.gain
                )
                slow = linear and step.gain > options.slow_pass * last.gain
                if not history and rise > options.full_gain * share * last.gain:
                    share = min(options.lengthening * share, 1.0)
                history = [*history, last.move(share)][1 - options.memory :] if slow else []
                last, failures = step, 0
                on_sweep(last.fresh.bound)
                continue
            failures += 1
            if step is not None and step.gain < options.near_miss * last.gain and failures == 1:
                history = [*history, step.move(share)][1 - options.memory :]
            else:
                share /= options.shortening_after_extrapolation if history else options.shortening
                history = []
            del step
            if share < self.least_share:
                break
        return State(last.before.q, last.before.held, last.fresh.bound), last.gain

    def _step(self, last: _Pass, history: Sequence[_Move], share: float, tolerance: float) -> _Pass | None:
        try:
            if share == 1 and not history:
                return None if last.after is None else self._pass(last.after, tolerance, last.gain)
            held, centres = _extrapolate([*history, last.move(share)], self.options.ridge)
            state = self.ascent.relax(self.ascent.moved(last.before.q, centres), held)
            return self._pass(state, tolerance, last.gain)
        except (LinAlgError, OverflowError):
            return None

    def _pass(self, state: State, tolerance: float, earlier_gain: float) -> _Pass:
        self.passes += 1
        fresh = self.ascent.graph.refresh(state)
        options, inner = self.options, self.options.inner_share * tolerance
        if self._many_rows:
            inner, radius = min(inner, options.many_rows_inner_tolerance), options.many_rows_trust_radius
        else:
            inexact = min(options.inexact_share * earlier_gain, options.loosest_inner_tolerance)
            inner, radius = max(inner, inexact), options.trust_radius
        try:
            after = self.ascent.maximise(fresh.q, fresh.held, inner, radius=radius)
        except LinAlgError:
            after = None
        return _Pass(self.ascent, state, fresh, after)


def _extrapolate(moves: Sequence[_Move], ridge: float) -> tuple[Holds, Array]:
    shares = _anderson_weights([move.shift for move in moves], ridge)
    return _blend([move.held for move in moves], shares), shares @ np.array([move.centres for move in moves])


def _anderson_weights(shifts: Sequence[Array], ridge: float) -> Array:
    """The shares, summing to one, whose blend of the shifts is shortest."""
    if len(shifts) == 1:
        return np.ones(1)
    overlaps = np.array([[a @ b for b in shifts] for a in shifts])
    shares = np.linalg.solve(overlaps + ridge * np.diag(overlaps.diagonal()), np.ones(len(shifts)))
    return shares / shares.sum()


def _blend(holds: Sequence[Holds], shares: Array) -> Holds:
    pairs = [(each, float(share)) for each, share in zip(holds, shares, strict=True) if share]
    if len(pairs) == 1:
        return pairs[0][0]
    return {
        fragment: HeldMessages(
            {
                node: reduce(add, (each[fragment].messages[node] * share for each, share in pairs))
                for node in held.nodes
            },
            sum(each[fragment].constant * share for each, share in pairs),
        )
        for fragment, held in holds[0].items()
    }
