"""Files of rows and columns: text tables, JSON, Parquet, Arrow and NumPy."""
