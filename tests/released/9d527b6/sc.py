import synthdid_py as sd

data = sd.datasets.death_penalty()
formula = "murdrate ~ treat | county + year"
fit = sd.sc(formula, data, cluster="state", penalty=0.1)
print(fit.summary())
fit.weights(), fit.placebos(), fit.placebo_in_time(2), fit.leave_one_out()
fit.plot(), fit.plot_placebos()

predictors = ["density", "percmale", ("murdrate", range(1988, 1992)), ("murdrate", 1994)]
matched = sd.sc(formula, data, cluster="state", predictors=predictors, inference="none")
matched.balance()

conformal = sd.sc(formula, data, cluster="state", penalty=0.1, inference="conformal", alpha=0.2)
conformal.event_study(), conformal.conformal_test([-0.1, -0.2])
