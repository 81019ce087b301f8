"""Scaling, the one driver loop, and the tests that end it."""
