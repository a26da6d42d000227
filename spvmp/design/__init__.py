"""Check a frame, learn its knots, levels and scales once, and replay them on any rows.

`learn` does it for a frame in memory. Rows held elsewhere take the same steps apart: `prepare` checks the
formulas against a header, `Request.read` makes a batch of each partition, `learn_from` asks a source for
merged summaries of the batches (see `passes`), and `Design.observe` makes a partition's rows.
"""

from spvmp.design.design import Design
from spvmp.design.expressions.scope import Scope
from spvmp.design.learning import learn
from spvmp.design.predictors import PredictorBasis, SharedBasis
from spvmp.design.records import EffectBlock, GroupingFactor, Penalty, PredictorDesign, Smooth
from spvmp.design.responses import Response
from spvmp.design.terms import Spline, ThinPlate
from spvmp.design.terms.coding import Coding, Column, Numeric
from spvmp.design.terms.fixed import Block
from spvmp.design.terms.groups import GroupBasis, Slopes, Wiggles
from spvmp.design.terms.smooths import SmoothBasis
from spvmp.design.variables import Variable
from spvmp.formula import Expr

# The dataclasses that an unbound design is made of, and that a saved fit may rebuild.
STATE = (
    *(Design, PredictorDesign, Smooth, Penalty, GroupingFactor, EffectBlock, Variable, Response, Scope, Expr),
    *(PredictorBasis, SharedBasis, Block, Coding, Column, Numeric),
    *(SmoothBasis, Spline, ThinPlate, GroupBasis, Slopes, Wiggles),
)

__all__ = ["STATE", "Design", "learn"]
