"""Bytes to events: time stamps, tables, messages and cameras."""
