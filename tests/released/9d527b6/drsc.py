import synthdid_py as sd

data = sd.datasets.simulate_drsc("synthetic")  # parallel trends fails here
formula = "y ~ treat + x + d | unit + time"
fit = sd.drsc(formula, data, cluster="state")
print(fit.summary())
fit.trend_test()  # do the donors share a trend?
fit.by_donor()  # the DiD estimate against each donor alone

survey = sd.datasets.simulate_drsc("parallel", cross_sections=True)
survey["older"] = survey["x"] > 0.5
table = sd.drsc("y ~ treat + x | state + time", survey, by=["d", "older"], reps=199)
table.subgroups()["Estimate"].unstack()
table.to_latex()  # the overall effect, then the subgroups

staggered = sd.datasets.simulate_drsc("parallel", staggered=True)
fit = sd.drsc(formula, staggered, cluster="state", control_group="not_yet", reps=199)
fit.group_time(), fit.cohorts(), fit.event_study(simultaneous=True)
