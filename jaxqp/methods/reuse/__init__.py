"""The parts of the methods that keep a seed factorization over several steps."""
