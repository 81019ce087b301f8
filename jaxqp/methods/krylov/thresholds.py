"""The constants of `Krylov`."""

# What the predictor and the corrector may leave, as shares of the iterate's own residual or of the
# one that its gap excuses. The corrector also removes what the predictor left.
INTERIOR_SHARES = 1e-1, 1e-2
NOISE_ROUNDINGS = 100  # no solve is asked for a residual that rounding would hide

# When to stop updating. The cost of a step is set against that of the last one that factored.
WORTHWHILE = 0.9  # the paper's share, above which the next step factors
ABANDON_MULTIPLE, ABANDON_ITERATIONS = 4, 50  # an update is dropped at this multiple plus this many

# The model of those costs.
FACTOR_SPEED = 10  # a factorization does this many operations in the time of one of a solve
VECTOR_FLOPS = 30  # of an SQMR iteration, for each unknown

# Any mismatch between G and the Schur complement is divided by G. So a variable with less than this
# share of the usual curvature keeps the seed's entry.
LEAST_CURVATURE = 1e-3
