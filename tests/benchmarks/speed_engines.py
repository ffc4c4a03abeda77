"""Time spt on Parquet files through DuckDB, beside DuckDB's own group-by."""

import argparse
import resource
import tempfile

import duckdb
import numpy as np
from common import best_time

import synthdid_py as sd

FORMULA = "y ~ treat | state + year"
SURVEY = """
    select state, year, (state = 0 and year = 2019)::tinyint as treat, 0.5 + random() as w,
           10 + 0.02 * year + 0.1 * sin(state) * cos(year) + random() as y
    from (select (hash(i) % 50)::int as state,
                 (2000 + i // {per_year})::int as year from range({n}) t(i))
"""
OWN = {
    None: "count(*), avg(y), var_pop(y)",
    "w": "count(*), sum(w), sum(w * y), sum(w * w), sum(w * w * y), sum(w * w * y * y)",
}


def compare(path, weights):
    query = f"select state, year, treat, {OWN[weights]} from '{path}' group by all"
    own, _ = best_time(lambda: duckdb.sql(query).fetchall(), 2)
    ours, _ = best_time(
        lambda: sd.spt(FORMULA, duckdb.read_parquet(path), weights=weights, progress=False), 2
    )
    return f"group-by {own:.2f} s, spt {ours:.2f} s, ratio {ours / own:.2f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, nargs="+", default=[1, 10, 30, 100])
    duckdb.sql("set enable_progress_bar = false")
    with tempfile.TemporaryDirectory() as folder:
        for millions in parser.parse_args().millions:
            n, path = millions * 10**6, f"{folder}/survey.parquet"
            duckdb.sql(SURVEY.format(n=n, per_year=n // 20)).write_parquet(path)
            if millions == 1:
                frames = duckdb.read_parquet(path), duckdb.read_parquet(path).df()
                lazy, eager = (sd.spt(FORMULA, frame, weights="w").tidy() for frame in frames)
                print(f"largest difference from pandas: {np.nanmax(abs(lazy - eager)):.1e}")
                continue
            print(f"{millions} million rows: {compare(path, None)}; weighted: {compare(path, 'w')}")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
