"""Back ends: each stores the matrices, and multiplies, factors and solves with them."""
