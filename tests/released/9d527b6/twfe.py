import synthdid_py as sd

data = sd.datasets.death_penalty()
formula = "murdrate ~ treat + percmale | county + year"
fit = sd.twfe(formula, data, cluster="state")
print(fit.summary(), fit.event_study())
sd.twfe(formula, data, backend="linearmodels", vcov="driscoll-kraay", lags=2)
