import synthdid_py as sd

data = sd.datasets.simulate_gmmsc(effect=2.0)
formula = "y ~ treat | country + year"
fit = sd.gmmsc(formula, data)
print(fit.summary())
fit.roles(), fit.selection(), fit.unit_effects(), fit.plot(), fit.iplot()

by_hand = sd.gmmsc(formula, data, donors=range(1, 7), selection="none", weighting="efficient")
late = sd.gmmsc(formula, data, period_weights=[0] * 10 + [1] * 40, inference="ttest")
