"""Formats that other libraries decode: Parquet, arrays, and workbooks."""
