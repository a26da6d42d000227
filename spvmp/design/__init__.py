"""Check a frame, learn its knots, levels and scales once, and replay them on any rows.

`learn` does it for a frame in memory. Rows held elsewhere take the same steps apart: `prepare` checks the
formulas against a header, `Request.read` makes a batch of each partition, `learn_from` asks a source for
merged summaries of the batches (see `passes`), and `Design.observe` makes a partition's rows.
"""

from spvmp.design.design import Design
from spvmp.design.learning import learn

__all__ = ["Design", "learn"]
