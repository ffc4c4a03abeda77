FORMULA = y ~ treat | county + year

table1.tex: panel.dta
	synthdid compare "$(FORMULA)" $< --cluster state --out $@ --print none

figure1.pdf: panel.dta
	synthdid spt "$(FORMULA)" $< --cluster state --event-study --plot $@ --print none
