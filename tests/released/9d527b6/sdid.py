import synthdid_py as sd

data = sd.datasets.death_penalty()
formula = "murdrate ~ treat | county + year"
fit = sd.sdid(formula, data, cluster="state")
print(fit.summary())
fit.weights(), fit.time_weights(), fit.event_study()
fit.plot(), fit.iplot()

by_county = sd.sdid(formula, data, cluster="state", collapse=False)
adjusted = sd.sdid("murdrate ~ treat + percmale | county + year", data, cluster="state")
