"""Time `read` beside pandas on a million rows."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from common import best_time
from pyarrow import csv

import synthdid_py as sd


def panel(units=100_000, periods=10):
    rng = np.random.default_rng(0)
    unit, time = (a.ravel() for a in np.indices((units, periods)))
    return pd.DataFrame(
        {
            "id": np.array([f"{i:08}" for i in range(units)], object)[unit],
            "state": np.array([f"State {i}" for i in range(50)], object)[unit % 50],
            "year": 2000 + time,
            "day": np.array([f"30/06/{2000 + t}" for t in range(periods)], object)[time],
            "treat": rng.integers(0, 2, len(unit)),
            "y": rng.normal(0, 1000, len(unit)).round(3),
            "x": rng.normal(size=len(unit)).round(3),
            "w": rng.integers(1, 9999, len(unit)),
        }
    )


def main(folder):
    data = panel()
    plain, german, parquet = (folder / name for name in ("a.csv", "b.csv", "c.parquet"))
    csv.write_csv(pa.Table.from_pandas(data), plain)
    german.write_bytes(plain.read_bytes().translate(bytes.maketrans(b",.", b";,")))
    data.to_parquet(parquet)
    for name, path, rival in [
        ("CSV", plain, pd.read_csv),
        ("CSV with decimal commas", german, lambda p: pd.read_csv(p, sep=";", decimal=",")),
        ("Parquet", parquet, pd.read_parquet),
    ]:
        ours, theirs = (best_time(lambda f=f, p=path: f(p), 2)[0] for f in (sd.read, rival))
        print(f"{name}: sd.read {ours:.2f} s, pandas {theirs:.2f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
