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
