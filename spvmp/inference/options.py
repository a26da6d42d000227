"""Every setting of the inference, with its reason.

Tolerances are in units of the log density, in which ½ is the cost of moving one standard deviation.
The coordinates ψ are logs of scales and transformed correlations, so distances in them have no units.
Only the data and the model choose among the settings, never the machine.
"""

from dataclasses import dataclass
from math import inf


@dataclass(frozen=True)
class ScheduleOptions:
    """The stages of a fit. Each tolerance is what the bound may still gain when its stage ends."""

    # For each coefficient. It leaves a pilot about a twentieth of a standard deviation out.
    pilot_tolerance: float = 1e-3
    # A pilot only calibrates the fit that follows, so it is given up early.
    most_pilot_passes: int = 100
    # Fragments choose their form from the posterior's rough spread, and seldom change it twice.
    refinement_tolerance: float = 0.5
    most_refinements: int = 3
    # Integration finds the mode itself, but it may hold these messages everywhere.
    integration_tolerance: float = 1e-3
    # A mean-field fit is reported as it stands, to about 1e-4 of a standard deviation.
    final_tolerance: float = 1e-8


@dataclass(frozen=True)
class MessagePassingOptions:
    """Messages and variances are updated jointly at first, and in nested loops if that fails."""

    # Joint updates that need more passes or more damping than this are unlikely to converge.
    most_joint_passes: int = 30
    least_joint_share: float = 0.1
    # The nested loops are the last resort, so they get long: for each inner loop, and in all.
    most_inner_passes: int = 200
    most_nested_passes: int = 1500
    # The inner loop's error is noise in the outer loop's gradient, which limits its precision.
    finest_nested_tolerance: float = 1e-5
    # A fit that stalls with less than this to gain is within a fifth of a standard deviation.
    stalled_tolerance: float = 0.02


@dataclass(frozen=True)
class AscentOptions:
    """Coordinate ascent under held messages."""

    # Plain sweeps are the surest start. Quasi-Newton steps take over once a sweep moves ψ this little.
    slow_sweep: float = 0.3
    most_plain_sweeps: int = 12
    # Coupled coefficient nodes converge linearly, and the variances' gradient needs them all but exact.
    coupled_tolerance: float = 1e-11
    most_coupled_sweeps: int = 5000


@dataclass(frozen=True)
class FixedPointOptions:
    """The damping and extrapolation of non-conjugate messages."""

    # Older passes than these describe another part of the iteration.
    memory: int = 6
    # Successive steps are nearly collinear, so their Gram matrix needs this relative ridge.
    ridge: float = 1e-6
    # Extrapolate once a pass leaves more than this share of the gain that the last one had.
    slow_pass: float = 0.05
    # The iteration counts as linear while a step realises this share of its predicted gain.
    linear_gain: float = 0.25
    # A step that realises this share was damped too much, so the next is longer by the factor.
    full_gain: float = 0.9
    lengthening: float = 2.0
    # A failed extrapolation says less against the step's length than a failed plain step does.
    shortening: float = 3.0
    shortening_after_extrapolation: float = 2.0
    # A rejected step whose gain grew by less than this factor still shows what overshoots.
    near_miss: float = 10.0
    # A shorter step than this share of a whole one changes the bound by rounding error alone.
    least_share: float = 1e-7
    # A gain is the difference of two long sums, so it is allowed this many of the bound's rounding errors.
    gain_roundings: float = 10.0
    # Quadrature makes the bound slightly rough, so a step that nears the fixed point may lower it this much.
    roughness: float = 0.1
    # A step that multiplies the bound's terms by this has overshot so far that their sum is noise.
    lost_digits: float = 1e12
    # An inner loop's tolerance is this share of the outer one's, so that its error is not taken for a gain.
    inner_share: float = 0.1
    # While the messages are still moving, an inner loop may leave this share of their last gain, to a limit.
    inexact_share: float = 1e-3
    loosest_inner_tolerance: float = 1e-3
    # Held messages only describe the rows nearby, so ψ moves about this far in a pass.
    trust_radius: float = 1.0
    # With this many rows for each coefficient, the messages hardly depend on ψ. It can then move further
    # in one pass, and is worth converging tightly.
    many_rows_per_coefficient: float = 100
    many_rows_trust_radius: float = 4.0
    many_rows_inner_tolerance: float = 1e-5


@dataclass(frozen=True)
class QuasiNewtonOptions:
    """Damped BFGS with a backtracking line search."""

    # Far more than a smooth problem needs, so that only a failure reaches it.
    most_steps: int = 500
    # A factor of about 4 in a standard deviation.
    longest_step: float = 1.5
    # Backtracking keeps at least this share of a step, as its parabola may be far from the truth.
    least_backtrack: float = 0.1
    most_backtracks: int = 5
    # Powell's damping: where the bound is not concave, steps lengthen by at most this factor.
    most_growth: float = 8.0
    # With less than this share of the trust radius left, another step is not worth its solve.
    least_room: float = 0.25
    # A line search that fails with less than this to gain has met the bound's noise, which is harmless.
    noise_tolerance: float = 0.05
    # On large data that noise is rounding error, of which the expected gain may hold this many.
    noise_roundings: float = 100.0


@dataclass(frozen=True)
class LaplaceOptions:
    """The evaluation of log p(ψ | y), and the search for its mode and curvature."""

    # Where only the value is used, this changes a point's weight by a tenth at most. Gradients need more.
    value_tolerance: float = 0.1
    gradient_tolerance: float = 0.03
    # A fifth of a standard deviation, which the profiles then correct.
    mode_tolerance: float = 0.02
    # A search that ends over a standard deviation from the mode has failed.
    failed_mode_gain: float = 0.5
    # The Hessian is taken again if the search moved this far and gained this much.
    stale_hessian_distance: float = 0.1
    stale_hessian_gain: float = 0.3
    most_hessians: int = 6
    # Differences span a standard deviation, or this if less, over which the curvature is about constant.
    longest_difference: float = 0.1
    # A flat or convex direction is given this standard deviation, and its profile finds the true one.
    widest_sd: float = 2.0
    # Each point starts from its neighbour's messages, so one that needs more passes has stalled.
    most_passes: int = 20
    # The fit has not converged if over this share of the points stalled with so much left to gain.
    stalled_gain: float = 1.0
    most_stalled_share: float = 0.25
    # Messages are held if, this many standard deviations out, that changes the bound by under the tolerance.
    probe_distance: float = 1.5
    holding_tolerance: float = 0.03
    # A sharp parameter is integrated over if it would add this share to some coefficient's variance.
    coupled_share: float = 0.08
    # A point this far below the mode's log density has too little weight to need messages of its own.
    negligible_depth: float = 5.0


@dataclass(frozen=True)
class ProfileGrid:
    """Steps start at `stride` standard deviations, and end once the log density has fallen by `depth`."""

    stride: float
    depth: float


@dataclass(frozen=True)
class ProfileOptions:
    """The profile of log p(ψ | y) along each loose axis."""

    # With an axis this wide the posterior is skewed, and its tails need the fine grid.
    wide_sd: float = 0.2
    fine: ProfileGrid = ProfileGrid(1.1, 6.0)
    # Enough for a density that is nearly normal, or where many axes each matter little.
    coarse: ProfileGrid = ProfileGrid(1.5, 3.5)
    # Step k lies at sinh(k / even_steps), so that a long tail is crossed in few.
    even_steps: float = 4.0
    most_steps: int = 14
    # The curvature at a flat mode says nothing of a cliff nearby.
    longest_first_step: float = 0.8
    # Newton steps towards the conditional mode are trusted this far, and not checked below this gain.
    longest_correction: float = 0.7
    unchecked_gain: float = 0.7
    most_corrections: int = 4
    # The log density is cut off this far down, which keeps a cliff from distorting the interpolation.
    tail_depth: float = 20.0
    # Beyond its last point the log density falls at least this fast, so that the tails are proper.
    least_tail_rate: float = 0.5
    # The interpolated density is tabulated this finely, for quantiles within 0.01 of a standard deviation.
    points_per_interval: int = 16
    points_per_tail: int = 30
    # Leaving a sharp coordinate this many standard deviations from its best costs under 0.05.
    slack: float = 0.3
    # A point this far above the supposed mode shows a higher one, and the search starts again from it.
    restart_gain: float = 1.0
    most_restarts: int = 2


@dataclass(frozen=True)
class ImportanceOptions:
    """Adaptive importance sampling over several loose axes."""

    # Each axis beyond the first adds ways for the posterior to differ from the product of its profiles.
    points_per_further_axis: int = 64
    # Whatever the model's size, a batch must have enough points to estimate their covariance.
    least_points_per_axis: int = 5
    # Sampling stops once the effective sample size is this share of a batch. A poor proposal is refitted.
    enough: float = 0.55
    most_batches: int = 4
    # The proposal is wider by this over √axes, which covers the tails at the same cost in any dimension.
    widening: float = 0.25
    # The kernel's bandwidth is this times (effective size)^(-1/5), and always leaves some of the points.
    bandwidth: float = 1.2
    widest_bandwidth: float = 0.9
    # An axis counts as no wider than this when cells are cut, as a long tail hardly moves the coefficients.
    widest_cell_axis: float = 1.0


@dataclass(frozen=True)
class SizeClass:
    """How finely to integrate a model up to a size.

    `most_stored` limits the numbers in the coefficients' covariance, and `most_rows` the rows whose
    messages depend on ψ. An axis narrower than `least_sd` is taken to be normal. A batch of importance
    points has up to `most_points`. With more loose axes than `most_fine_axes`, their grids are coarse.
    """

    most_stored: float
    most_rows: float
    least_sd: float
    most_points: int
    most_fine_axes: float


@dataclass(frozen=True)
class InferenceOptions:
    schedule: ScheduleOptions = ScheduleOptions()
    message_passing: MessagePassingOptions = MessagePassingOptions()
    ascent: AscentOptions = AscentOptions()
    fixed_point: FixedPointOptions = FixedPointOptions()
    quasi_newton: QuasiNewtonOptions = QuasiNewtonOptions()
    laplace: LaplaceOptions = LaplaceOptions()
    profiles: ProfileOptions = ProfileOptions()
    importance: ImportanceOptions = ImportanceOptions()
    # A model takes the first class that holds it. Every point is a fit of the coefficients, so larger
    # models get fewer. An axis as narrow as `least_sd` has too little skew to move an interval's ends much.
    size_classes: tuple[SizeClass, ...] = (
        SizeClass(most_stored=60_000, most_rows=1_000, least_sd=0.04, most_points=256, most_fine_axes=inf),
        SizeClass(most_stored=150_000, most_rows=3_000, least_sd=0.04, most_points=128, most_fine_axes=4),
        SizeClass(most_stored=400_000, most_rows=12_000, least_sd=0.06, most_points=64, most_fine_axes=0),
        SizeClass(most_stored=inf, most_rows=inf, least_sd=0.06, most_points=16, most_fine_axes=0),
    )
    # Every prediction visits each component of the mixture, and together they may hold so many numbers.
    most_components: int = 32
    # Each component costs a pass over the rows to predict, and from `many_rows` up they hardly differ.
    many_rows: int = 50_000
    few_components: int = 8
    most_stored: int = 1_000_000


DEFAULTS = InferenceOptions()
