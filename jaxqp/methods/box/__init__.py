"""The parts of `ApproximateNewton`. Every row of the program is a bound, so C is ±I."""
