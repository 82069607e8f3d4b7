"""The stored form of a stream, which stands apart from the engine.

Each version has a frozen schema of plain records (``v1``, ``v2``), and ``migration`` leads from each to the next. Only
``conversion`` knows the engine, and only the latest version. ``codec`` turns records into bytes.
"""
