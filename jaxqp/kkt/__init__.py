"""The problem in the one form that methods see, and its Newton systems."""
