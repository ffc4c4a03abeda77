import numpy as np
import pandas as pd

import synthdid_py as sd

rng = np.random.default_rng(0)
county, year = (a.ravel() for a in np.meshgrid(range(600), range(2001, 2008)))
first = rng.choice([2004, 2006, np.nan], 600)[county]
income = rng.normal(size=600)[county] + 0.5 * np.isfinite(first)
y = 0.2 * income * (year - 2001) + (year >= first) + rng.normal(size=len(year))
data = pd.DataFrame({"county": county, "year": year, "first": first, "income": income, "y": y})

fit = sd.csdid("y ~ adopted(first) + income | county + year", data, control_group="not_yet")
print(fit.summary())

fit.group_time()  # every cohort in every period
fit.event_study(simultaneous=True)  # a band that covers all event times together
fit.cohorts()
fit.calendar()
fit.aggregate("event")
fit.pretrend_test()
fit.iplot(simultaneous=True)
