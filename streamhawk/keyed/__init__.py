"""Many independent streams, told apart by a key: for ``fit``, ``watch``, river and Spark alike. All of it is private.

``table`` finds a key's stream and limits their number, ``recipe`` starts a new one, ``stream`` feeds it, and ``clock``
guards it against bad stamps.
"""
