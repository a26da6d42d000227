"""What a fit should say about how far it can be trusted."""

from spvmp.compiler.stacking import Stacking
from spvmp.inference.engine import InferenceResult
from spvmp.linalg.arrowhead.layout import Layout

# Below either, a few importance points carry the whole posterior of the variances.
_LEAST_EFFECTIVE_SIZE, _LEAST_EFFECTIVE_SHARE = 30, 0.25


def notes(outcome: InferenceResult, layout: Layout, stacking: Stacking) -> tuple[str, ...]:
    lines = []
    if (integral := outcome.integral) is not None:
        subject = f"{integral.n_coordinates} variance parameter{'s' * (integral.n_coordinates > 1)}"
        if integral.effective_size is not None:
            how = f"at {integral.n_points} points (effective sample size {integral.effective_size:.0f})"
        elif integral.n_points > 1:
            how = f"on a grid of {integral.n_points} points"
        else:
            how = "by the normal approximation at a sharp mode"
        lines.append(f"Integrated over {subject} {how}.")
    elif outcome.mixture.draws and outcome.converged:
        lines.append(
            "Mean field makes the intervals of standard deviations too narrow; method='integrated' does not."
        )
    if layout.crossings:
        names = ", ".join(stacking.factors[level.factor].name for level in layout.levels)
        lines.append(
            f"The crossed factors {names} are too large to solve exactly, so partial factorisation was "
            "used: it neglects the covariance between one factor's effects and another's."
        )
    return tuple(lines)


def warnings(outcome: InferenceResult) -> tuple[str, ...]:
    lines = outcome.graph.warnings(outcome.state.q)
    count, size = (
        (outcome.integral.n_points, outcome.integral.effective_size) if outcome.integral else (0, None)
    )
    if size is not None and size < min(_LEAST_EFFECTIVE_SIZE, _LEAST_EFFECTIVE_SHARE * count):
        lines.append(
            f"The integration over the variances is unreliable: its {count} points count for only "
            f"{size:.0f}. Intervals may be wrong, above all those of standard deviations. The data say "
            "little about some variances, so drop such terms or give them tighter priors."
        )
    return tuple(lines)
