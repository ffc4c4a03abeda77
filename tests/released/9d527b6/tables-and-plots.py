import synthdid_py as sd

data = sd.datasets.death_penalty()
formula = "murdrate ~ treat | county + year"
both = sd.compare(
    formula,
    data,
    cluster="state",
    methods=["twfe", "sdid", "spt"],
    options={"spt": {"pre_periods": 5}},
)
print(both)  # the table, with every method's notes
both["spt"].weights()
both.to_latex(
    "table1.tex",
    caption="The death penalty and murder",
    label="tab:main",
    labels={"treat": "Death penalty", "murdrate": "Murders per 10,000"},
)
both.iplot().savefig("figure1.pdf")

import pyfixest as pf

fits = {"Weighted": pf.feols(formula, data, weights="popul", vcov={"CRV1": "state"}), **both}
print(sd.etable(fits, "text", digits=2, stars=False))
sd.etable(both, file_name="events.html", event_study=True)

import maketables

maketables.ETable([both["twfe"], both["sdid"]]).make(type="docx").save("table1.docx")
