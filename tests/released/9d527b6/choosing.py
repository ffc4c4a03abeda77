import synthdid_py as sd

data = sd.datasets.death_penalty()
fit = sd.spt("murdrate ~ treat | county + year", data, cluster="state")
print(fit.bounds(), fit.point_estimates(), sep="\n")
