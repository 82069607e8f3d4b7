"""The service behind ``watch``: sources, keyed streams, checkpoints and outputs. All of it is private."""
