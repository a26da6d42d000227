"""Members that the toolkit's classes once inherited from the engine, kept so that programs go on working."""

from typing import Any


class ReleasedFragment:
    warnings: Any

    def cautions(self, q: Any) -> list[str]:
        """Reasons to distrust what this fragment says at the posteriors `q`.

        Parameters
        ----------
        q : dict
            The engine's posterior of each node.
        """
        return list(self.warnings(q))


class ReleasedLikelihood(ReleasedFragment):
    data: Any

    @property
    def work(self) -> float:
        """The size of an update: the number of rows. The engine does not read it."""
        return float(len(self.data))


class ReleasedCoefficients:
    layout: Any

    @property
    def work(self) -> float:
        """The size of an update: how many numbers the posterior holds. The engine does not read it."""
        return float(self.layout.n_stored)


class ReleasedParameter:
    n_coordinates: int

    @property
    def work(self) -> float:
        """The size of an update: the number of coordinates. The engine does not read it."""
        return float(self.n_coordinates)
