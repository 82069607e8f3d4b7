"""Read events from Kafka, and write each key's models and alarms back to it.

    spark-submit --packages org.apache.spark:spark-sql-kafka-0-10_2.13:SPARK_VERSION deploy/spark_kafka_job.py \\
        --brokers HOST:9092 --events events --checkpoint hdfs:///streamhawk --options '{"half_life": 3600}'

``kafka_source`` and ``kafka_sink`` have never met a broker. The tests run all the rest, with files in their place.
docs/spark.md describes the messages.
"""

import argparse
import json
from collections.abc import Callable, Sequence
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as sql
from pyspark.sql.streaming import DataStreamWriter

from streamhawk import InputError
from streamhawk.spark import identify

ROCKSDB = "org.apache.spark.sql.execution.streaming.state.RocksDBStateStoreProvider"


def kafka_source(spark: SparkSession, flags: argparse.Namespace) -> DataFrame:
    options = {
        "kafka.bootstrap.servers": flags.brokers,
        "subscribe": flags.events,
        "startingOffsets": "earliest",
        "maxOffsetsPerTrigger": str(flags.max_messages),
    }
    return spark.readStream.format("kafka").options(**options | flags.kafka).load()


def kafka_sink(writer: DataStreamWriter, flags: argparse.Namespace) -> DataStreamWriter:
    # With no "topic" option, each row goes to the topic in its own column.
    return writer.format("kafka").options(**{"kafka.bootstrap.servers": flags.brokers} | flags.kafka)


def events_in(messages: DataFrame) -> DataFrame:
    """Turn Kafka's ``key`` and ``value`` into rows of ``key``, ``t`` and ``channel``.

    A message that cannot be read still gives a row, so that ``identify`` counts it in ``n_invalid``.
    """
    text = sql.col("value").cast("string")
    # Spark reads a lone object as an array of one, and gives a nested array as its JSON text.
    objects = sql.from_json(text, "array<struct<t: string, key: string, channel: string>>")
    fields = messages.select(
        sql.col("key").cast("string").alias("default_key"),
        sql.when(~text.rlike(r"^\s*(\[\s*)?\{"), text).alias("bare"),
        sql.explode_outer(objects).alias("object"),
    )
    lists = fields.select(
        sql.coalesce("object.key", "default_key").alias("key"),
        _as_list(sql.coalesce("bare", "object.t")).alias("times"),
        _as_list(sql.col("object.channel")).alias("channels"),
    )
    # An empty list holds no event, and is no fault.
    lists = lists.where(sql.col("times").isNull() | (sql.size("times") > 0))
    rows = lists.select("key", "channels", sql.posexplode_outer("times").alias("place", "t"))
    place = sql.when(sql.size("channels") == 1, 0).otherwise(sql.col("place"))
    return rows.select("key", "t", sql.get("channels", place).alias("channel"))


def _as_list(text: Column) -> Column:
    items = sql.from_json(text, "array<string>")
    return sql.when(text.rlike(r"^\s*\["), items).otherwise(sql.array(sql.btrim(text, sql.lit('" \t\r\n'))))


def messages_of(models: DataFrame, models_topic: str, alarms_topic: str) -> DataFrame:
    """Turn each row into a model message and one for each of its alarms, as ``topic``, ``key`` and ``value``."""

    def message(topic: str, *fields: Column | str) -> Column:
        value = sql.to_json(sql.struct(*fields), {"ignoreNullFields": "false"})
        return sql.struct(sql.lit(topic).alias("topic"), value.alias("value"))

    messages = sql.array(message(models_topic, *(name for name in models.columns if name != "alarms")))
    if "alarms" in models.columns:
        names = models.select(sql.inline("alarms")).columns
        kind = sql.lit("alarm").alias("type")
        alarms = sql.transform(
            "alarms", lambda alarm: message(alarms_topic, kind, "key", *(alarm[name].alias(name) for name in names))
        )
        messages = sql.concat(messages, alarms)
    return models.select("key", sql.inline(messages))


def _json_object(text: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"this is not JSON: {error}") from None
    if not isinstance(value, dict):
        raise argparse.ArgumentTypeError('give a JSON object, such as {"name": 1}')
    return value


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description="Identify a Hawkes process for each key of a Kafka topic.")
    add = parser.add_argument
    add("--brokers", required=True, help="HOST:PORT, or several with commas")
    add("--events", required=True, help="the topic to read, or several with commas")
    add("--checkpoint", required=True, help="a folder that the driver and every executor can reach")
    add("--models", default="streamhawk-models", help="the topic for models (%(default)s)")
    add("--alarms", default="streamhawk-alarms", help="the topic for alarms (%(default)s)")
    add("--every", type=int, default=60, help="seconds between micro-batches (%(default)s)")
    add("--max-messages", type=int, default=10_000_000, help="in one micro-batch (%(default)s)")
    add("--options", type=_json_object, default={}, help="keyword arguments of identify, as a JSON object")
    add("--kafka", type=_json_object, default={}, help="more options for the source and the sink, as a JSON object")
    return parser


def main(
    arguments: Sequence[str] | None = None,
    source: Callable[[SparkSession, argparse.Namespace], DataFrame] = kafka_source,
    sink: Callable[[DataStreamWriter, argparse.Namespace], DataStreamWriter] = kafka_sink,
) -> None:
    parser = _parser()
    flags = parser.parse_args(arguments)
    spark = SparkSession.builder.appName("streamhawk").getOrCreate()
    submitted = spark.sparkContext.getConf()
    for name, value in {
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.streaming.stateStore.providerClass": ROCKSDB,
        "spark.sql.streaming.stateStore.rocksdb.changelogCheckpointing.enabled": "true",
    }.items():
        spark.conf.set(name, submitted.get(name, value))

    options = {"alarms": True, "channel": "channel" if flags.options.get("channels") else None} | flags.options
    try:
        models = identify(events_in(source(spark, flags)), **options)
    except InputError as error:
        parser.error(f"--options: {error}")
    writer = messages_of(models, flags.models, flags.alarms).writeStream
    writer = writer.option("checkpointLocation", flags.checkpoint).trigger(processingTime=f"{flags.every} seconds")
    with spark:
        sink(writer, flags).start().awaitTermination()


if __name__ == "__main__":
    main()
