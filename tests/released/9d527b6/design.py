import synthdid_py as sd

data = sd.datasets.simulate_experiment(units=30, periods=70)
before = data[data["time"] <= 64]

plan = sd.design("y ~ 1 + z1 + z2 | unit + time", before, max_treated=3, blank_periods=24)
print(plan)
plan.frontier(5)  # the best design with at most 1, 2, ... 5 treated units
plan.power([0.01, 0.02], periods=6)  # against lifts of 1% and 2%
plan.mde([3, 6, 12])  # the effect that 3, 6 or 12 periods detect with power 0.8
plan.plot()  # or "gap", or "weights"
plan.save("plan.json")

plan = sd.load("plan.json")
on = data["unit"].isin(plan.treated) & (data["time"] > 64)
after = data.assign(y=data["y"] + 5 * on)

fit = plan.estimate(after)
print(fit)
fit.event_study()  # blank periods, then each period's effect, p-value and interval
plan.estimate(after, statistic="mean", bias_correction=True)
