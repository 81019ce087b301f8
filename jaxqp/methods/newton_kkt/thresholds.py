"""The constants of `NewtonKKT`. A power is one of the machine epsilon."""

# The values of the paper's experiments.
TO_BOUNDARY = 0.9  # β
MULTIPLIER_FLOOR, MULTIPLIER_CEILING = 1e-4, 1e15  # z underbar and z_u
LEAST_FIRST_MULTIPLIER = 0.1
KEPT_DESCENT = 0.8  # θ
BARRIER_GAIN = 1e6  # φ bar
OVERSHOOT = 1.5  # ψ
RATIO_CHANGE = 1e3  # γ: a ratio z / s may move by this factor before P is corrected anew
PUBLISHED_MARGIN = 1e-5  # σ, the least eigenvalue that needs no correction

# The correction of P.
MARGIN_POWER = 0.65  # our σ, relative to the usual curvature: just above a factorization's rounding
BRACKET = 1.1  # bisection ends at this ratio, as a correction needs only the first digit
RETRY_GROWTH = 10  # of a shift that rounding defeated
DELTA_POWER = 0.55  # δ limits the weights of the rows, and so the rounding that they bring

# The start.
WIDE_BOX = 1e3  # in lengths of x; the centre of a wider box says nothing about where x lies
INSET = 1e-2  # how far inside a limit to put a guess that is on or beyond it
LEAST_SQUARES_POWER = 0.3  # the regularization of the first multipliers, which need few digits

# Steps.
LONGEST_STEP = 10  # where no row limits a step
EXTRAPOLATION_ERROR = 0.1  # a step above 1 overcorrects the rows, so they must be met this closely
KEPT_MULTIPLIER = 0.5  # if a short step could wipe out a multiplier, the next would jam on its row
ROW_SHIFT = 1e-2  # the share of its slack by which the barrier may move a row through δ
SLACK_DECAY = 0.7  # of a slack at rounding level, as an active row is known by its fall

# What counts as zero.
ZERO_POWER = 0.5  # a slack, a multiplier or a rise in the cost, which are solved to about √eps
DECREASE_POWER = 0.75  # a step's decrease, relative to the terms of the cost
SLOW_DECREASE = 1e-6  # a step that gains this share of the shift's own term may be near a saddle
ROW_CURVATURE_POWER = 0.4  # rows are held by a weight, whose rounding and error are both about √eps
BOUND_CURVATURE_POWER = 0.6  # bounds are held exactly, so less curvature shows
RAY_POWER = 0.6  # an entry of a ray, or its rate along a row, relative to the largest term
ROUNDINGS = 16  # that a sum may have gathered

# Saddles and rays.
INVERSE_ITERATIONS = 8  # each cuts the part of nonnegative curvature to about a tenth
REFUSED_MERIT = 2  # of a KKT point that is no minimum: failing, but better than any rough iterate
RAY_LENGTH = 10  # in lengths of x: a path or an unblocked step this long is tested as a ray
