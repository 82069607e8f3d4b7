"""The proof that a kernel is non-negative: the cone of sums of squares, and its semidefinite program."""
