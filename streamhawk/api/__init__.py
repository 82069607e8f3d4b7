"""The objects that users hold. Import them from ``streamhawk``; this package is private."""
