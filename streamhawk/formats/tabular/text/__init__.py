"""Plain text: tables with a delimiter, logs, and a sequence on each line."""
