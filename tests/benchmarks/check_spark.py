"""Compare PySpark in local mode with pandas. It needs Java and `pip install pyspark`."""

import sys
import time

from common import TESTS
from pyspark.sql import SparkSession

import synthdid_py as sd

sys.path.insert(0, str(TESTS))
from support import FORMULA, assert_same, simulate

if __name__ == "__main__":
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "2",
    }
    spark = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
    for shape, formula in (("cross", FORMULA), ("micro", "y ~ adopted(first) | unit + time")):
        data = simulate(shape, size=25)
        data = data[data.index % 37 > 0]
        start, options = (
            time.perf_counter(),
            {"cluster": "state", "weights": "w", "multiplier": "normal"},
        )
        assert_same(*(sd.spt(formula, d, **options) for d in (spark.createDataFrame(data), data)))
        print(f"{shape}: equal to pandas, in {time.perf_counter() - start:.0f} s")
    spark.stop()
