"""The regressors, which are the columns of the design matrix: a bank of Laguerre filters, and the baselines."""
