import synthdid_py as sd

data = sd.datasets.death_penalty()  # or your own frame, or the path of a .dta, CSV or Parquet file
formula = "murdrate ~ treat | county + year"

fit = sd.spt(formula, data, cluster="state")
print(fit.summary())  # bounds [-0.247, 0.081], a confidence set, and notes on what is doubtful
fit.event_study(), fit.iplot()

both = sd.compare(formula, data, cluster="state", methods=["twfe", "csdid", "sdid", "spt"])
both.to_latex("table1.tex")
