"""Recovery: a channel's intensity is multiplied by ``r(age)``, where the age is the time since its last event.

``r`` rises in steps to 1. It leaves the log-likelihood's sum over events as it was, and only weighs the time that
each regressor is integrated over (Kass and Ventura, *A Spike-Train Probability Model*, 2001).
"""
