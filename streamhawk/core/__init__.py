"""Numbers only: the Laguerre state, its statistics, and the certified solve. No I/O."""
