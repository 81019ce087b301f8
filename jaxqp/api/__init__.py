"""The public functions, and the checks on what they are given."""
