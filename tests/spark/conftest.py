import pytest

from tests.spark.support import ENVIRONMENT, ROOT, SETTINGS, require_spark


class SparkPackage(pytest.Package):
    def collect(self):
        require_spark(java=False)
        return super().collect()


class Doctests:
    """Looking for doctests imports streamhawk.spark, which raises without the extra."""

    def pytest_collect_directory(self, path, parent):
        return SparkPackage.from_parent(parent, path=path) if path == ROOT / "streamhawk" / "spark" else None


def pytest_configure(config):
    # As a plugin, because the hooks of this file apply only to its own folder.
    config.pluginmanager.register(Doctests())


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
