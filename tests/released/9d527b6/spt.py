import synthdid_py as sd

data = sd.datasets.death_penalty()
formula = "murdrate ~ treat | county + year"
fit = sd.spt(formula, data, cluster="state")
print(fit.summary())
fit.bounds(), fit.confint(), fit.event_study(), fit.weights()
fit.plot(), fit.iplot()

fit.feasibility_test()  # do any weights fit the population's pre-trends?
fit.did_weights_test()  # do the DiD weights? This is a test of parallel pre-trends
fit.low_rank_test()  # would affine weights give a point?
fit.point_estimates()  # DiD, SC and SDID against the bounds, and their misses
fit.placebo_in_time([1, 2])  # as if adoption came one or two periods earlier
fit.breakdown(0.2)  # the smallest tolerance whose bounds hold 0.2 (by default, 0)
fit.sensitivity([0, 0.01, 0.02], confidence=True), fit.plot_sensitivity()
fit.contains(0.5), fit.smallest_tolerance
fit.event_study(simultaneous=True)
