import pytest

from tests.spark.support import ENVIRONMENT, SETTINGS


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from pyspark.sql import SparkSession

    settings = SETTINGS | {
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        # A zone with summer time, which must not leak into any result.
        "spark.sql.session.timeZone": "America/New_York",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in ENVIRONMENT.items():
            patch.setenv(name, value)
        session = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
    gateway = session.sparkContext._gateway
    yield session
    session.stop()
    # The JVM ends when its input does.
    gateway.shutdown()
    gateway.proc.stdin.close()
    gateway.proc.wait(60)
