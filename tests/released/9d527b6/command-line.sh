synthdid spt "y ~ treat | unit + time" data.dta --cluster state --out table.tex --plot fig.pdf
synthdid compare "y ~ adopted(first) | unit + time" data.csv --methods csdid sdid spt \
    --event-study --out events.csv --plot events.pdf
synthdid spt --help

synthdid design "sales ~ 1 | store + week" before.csv --max-treated 3 --out plan.json --out weights.csv
synthdid power plan.json --effects 0.01 0.02 --periods 4 8
synthdid estimate plan.json all_weeks.csv --out effect.tex
