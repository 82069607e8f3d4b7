"""One pass over a stream: batches, the pilot estimate, and when to refit."""
