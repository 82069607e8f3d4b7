"""Keyed streams on Spark. Spark schedules the keys and stores their state; the identifier is the usual one."""

from streamhawk.errors import MissingExtraError

try:
    import pandas  # noqa: F401
    import pyspark
except ModuleNotFoundError as error:
    raise MissingExtraError._needed_for("streamhawk.spark", "spark") from error

if int(pyspark.__version__.partition(".")[0]) < 4:
    raise MissingExtraError(f"streamhawk.spark needs Spark 4, and this is PySpark {pyspark.__version__}")

from streamhawk.spark._query import identify

__all__ = ["identify"]
