"""Finding the time among the columns of a table."""
