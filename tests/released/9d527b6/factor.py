import synthdid_py as sd

data = sd.datasets.simulate_gmmsc(50, 0, effect=2.0)
formula = "y ~ treat | country + year"
fit = sd.factor(formula, data)
print(fit.summary())
sd.factor(formula, data, factors="cv", inference="ttest").tidy()
