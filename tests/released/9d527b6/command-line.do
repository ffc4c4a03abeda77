save panel.dta, replace
capture erase spt.csv
shell synthdid spt "y ~ treat | county + year" panel.dta --cluster state --out spt.csv
import delimited using spt.csv, clear asdouble
list lower_bound upper_bound conf_low conf_high
