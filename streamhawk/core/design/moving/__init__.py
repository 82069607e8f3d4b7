"""A baseline that moves: a level, which may drift or step, times a cycle.

``regressor`` is the column that the fit sees. It finds the cycle (``seasons``, ``cycle``) in a table of recent counts
(``counts``, ``smoothing``), and follows the level with a filter (``level``). A fitted model keeps a ``course``.
"""
