"""The constants of the methods that keep a seed. A power is one of the machine epsilon."""

# Steps with an old seed.
TO_BOUNDARY = 0.9  # a pair pushed any closer changes too much for the seed to describe it
PRODUCT_ERROR = 0.3  # refinement ends once no s∘z is off by this share, as none then blocks a step

# Within this multiple of the mu that no longer matters, only residuals are left. What holds those
# up is the regularization, which changes only with a factorization.
FLOOR_MU = 100

# The active-set stage needs a seed of its own, so it waits until mu is within one of these.
FINISH_MU = 1e6  # times the mu that no longer matters, which is a gap of 100 tolerances
FINISH_MU_POWER = 0.7  # relative to the iterate, for tolerances that rounding puts out of reach
