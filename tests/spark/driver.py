"""The Kafka job with folders for its source and sink, for ``spark-submit driver.py FOLDER [BATCH TO HANG IN]``."""

import json
import runpy
import sys
import threading
from pathlib import Path

JOB = Path(__file__).parents[2] / "deploy" / "spark_kafka_job.py"


def main(folder, hang_in):
    def source(spark, flags):
        reader = spark.readStream.schema("key binary, value binary").option("maxFilesPerTrigger", 1)
        return reader.parquet(str(folder / "in"))

    def write(batch, number):
        # Once the rows are here, the state store has this batch's state. Spark commits the batch on return.
        text = json.dumps([row.asDict() for row in batch.collect()])
        if number == hang_in:
            (folder / "draft").write_text(text)
            (folder / "draft").rename(folder / "uncommitted.json")
            threading.Event().wait()
        with (folder / "out.jsonl").open("a") as file:
            print(text, file=file)

    arguments = ["--brokers", "unused", "--events", "unused", "--checkpoint", str(folder / "checkpoint")]
    runpy.run_path(str(JOB))["main"](
        [*arguments, "--options", (folder / "options.json").read_text()],
        source,
        lambda writer, flags: writer.foreachBatch(write).trigger(availableNow=True),
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else None)
