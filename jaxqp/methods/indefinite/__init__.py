"""The parts of `NewtonKKT`."""
