import synthdid_py as sd

data = sd.datasets.death_penalty()
formula = "murdrate ~ treat | county + year"

fit = sd.spt(formula, data, cluster="state")
print(fit.summary())
fit.iplot()

both = sd.compare(formula, data, cluster="state", methods=["twfe", "csdid", "sdid", "spt"])
both.to_latex("table1.tex")
