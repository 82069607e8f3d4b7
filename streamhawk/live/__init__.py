"""Live feeds. Events pass from ``sources`` through ``storage`` and ``service`` to ``outputs``. All of it is private."""
