import pathlib, tempfile
import synthdid_py as sd

path = pathlib.Path(tempfile.mkdtemp()) / "murders.csv"
sd.datasets.death_penalty().to_csv(path, sep=";", decimal=",", na_rep=".", index=False)

data = sd.read(path)
print(data.attrs["notes"])  # what was assumed or skipped; results repeat these notes
fit = sd.twfe("murdrate ~ treat | county + year", path, cluster="state")

path.write_text("store;week;sales\nA;01/02/2020;1.234\nA;01/03/2020;2.500\n")
print(sd.read(path, decimal=",", date_order="dmy"))
