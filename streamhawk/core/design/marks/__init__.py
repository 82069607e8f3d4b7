"""Marks: an event with the mark ``m`` has ``k(m)`` times as many children as an average one.

The filter bank takes each event at its productivity ``k``, so the kernel is fitted just as without marks.
"""
