"""The cells of a time column to times: numbers, epoch stamps, dates and zones."""
