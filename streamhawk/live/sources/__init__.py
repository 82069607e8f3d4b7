"""Where events come from. Each source reads and decodes on its own thread, and yields batches."""
