"""The stages of a solve, the loop around them, and the tests that end it."""
