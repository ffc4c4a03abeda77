"""Experimental design with synthetic controls: the objectives, the search and the plan.

The function ``synthdid_py.design`` hides this package's attribute of the same name, so import its
modules with ``from synthdid_py.design.plan import Plan``, never ``import ... as``.
"""
