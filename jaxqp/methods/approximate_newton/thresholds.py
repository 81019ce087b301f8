"""The constants of `ApproximateNewton`. A power is one of the machine epsilon."""

# The values of the paper's experiments.
MU_REDUCTION = 0.1  # σ
TO_BOUNDARY = 0.98
INACTIVE_EXPONENT = 3 / 4  # a multiplier below μ to this power is taken to vanish

# Our own test for lowering μ is looser, as following the path closely only costs steps.
NEAR_PATH_RESIDUAL = 10  # the decrease that the dual residual promises, in μ for each variable
NEAR_PATH_PRODUCT = 3  # the mean of slack × multiplier, in μ

# The line search.
ARMIJO = 1e-4  # the customary share of the predicted decrease
OVERSHOOT = 0.8  # the share of its first slope at which the barrier function may rise again
NEWTON_TRIALS, APPROXIMATE_TRIALS = 24, 3  # an approximate direction may not lead down at all
TRIALS_PER_RATE = 4  # after this many each trial shortens twice as much, to escape from a pole
STALLED_LENGTH = 1e-2  # after a shorter step, Newton steps take over
CENTRAL_BAND = 10  # slack × multiplier is kept within this factor of μ
LEAST_KEPT_MULTIPLIER = 1e-3  # in one step; after a steeper fall it could round to zero
ROUNDINGS = 16  # that the cost may have gathered

# The shift of an indefinite Hessian.
FIRST_SHIFT = 1e-4  # times the largest curvature, so that a barely indefinite one barely changes
SHIFT_GROWTH, MOST_SHIFTS = 4, 40  # together they span more than the digits of float64

# Conjugate gradients.
INTERIOR_ACCURACY = 1e-3  # the share of its residual that a solve may leave while μ still falls
FULL_ACCURACY_POWER = 0.6  # that share in the published variant
PRODUCTS_PER_VARIABLE, MOST_PRODUCTS = 10, 10_000  # rounding makes the n of the theory too few

# Saddles.
CURVATURE_MARGIN = 1e-4  # negative curvature below this share of the diagonal counts as none
ROUNDING_POWER = 0.75  # as does a curvature or a slack this far below the largest
BOUND_WEIGHT = 2  # with 1, the minimum of xy on x, y ≥ 0 would be a borderline case
LATE_MU = 1e5  # μ over its floor, below which a point is about to pass the termination test
REFUSED_MERIT = 1e6  # of a stationary point that is no minimum, so that later iterates outrank it
