"""A model as numbers, and what it predicts and simulates."""
