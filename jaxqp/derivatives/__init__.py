"""Implicit differentiation of the optimality conditions."""
