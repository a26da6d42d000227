"""A kind of term from outside the package: rw(t), a random walk over k evenly spaced times."""

from dataclasses import dataclass

import numpy as np

from spvmp.design.data.summaries import Moments
from spvmp.design.terms import Basis, Parts, Penalised, register
from spvmp.linalg.precision import Banded


@register("rw", options=("k",), function=True)
@dataclass(frozen=True)
class RandomWalk(Basis):
    times: np.ndarray

    onward = "at its last level"

    @classmethod
    def learn(cls, margin, context):
        (t,) = margin.arguments
        seen = yield lambda batch: Moments.of(batch.numbers(t), None)
        return cls(margin.arguments, np.linspace(seen.low, seen.high, margin.options.get("k", 10)))

    @property
    def size(self):
        return len(self.times)

    @property
    def extent(self):
        return self.times[None, [0, -1]]

    def rows(self, t):
        """A row lies on the line between the levels at the times on either side of it."""
        place = np.interp(t, self.times, np.arange(self.size))
        before = np.minimum(place.astype(int), self.size - 2)
        return np.column_stack([before, before + 1]), np.column_stack([before + 1 - place, place - before])

    def parts(self):
        """The steps between levels are independent, and only the overall level is free."""
        levels = np.eye(self.size)
        steps = np.diff(levels, axis=0)
        walk = Penalised(levels, Banded(steps.T @ steps))
        return Parts(constant=np.ones((self.size, 1)), lines=levels[:, :0], penalised={"": walk})
