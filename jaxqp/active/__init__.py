"""The active-set stage: a dual method on a seed, which ends at the exact solution."""
