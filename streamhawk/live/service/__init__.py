"""The service behind ``watch``: its loop, its keys, and the work that goes on beside intake."""
