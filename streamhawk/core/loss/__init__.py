"""The sufficient statistics of the two losses, least squares and likelihood."""
