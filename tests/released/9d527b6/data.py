import synthdid_py as sd

data = sd.datasets.death_penalty()
sd.twfe("murdrate ~ treat | county + year", data, cluster="state", weights="popul")
sd.twfe("murdrate ~ adopted(restored) + log(density) | county + year", data, cluster="state")
