import duckdb

import synthdid_py as sd

sd.datasets.death_penalty().to_parquet("counties.parquet")
counties = duckdb.read_parquet("counties.parquet")
sd.spt("murdrate ~ treat | county + year", counties, cluster="state", weights="popul")
