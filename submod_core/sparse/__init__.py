"""The sparse solver: clients that list candidates, with a price on each limit, in parts.

model.py, building.py   the parts, and the stages that make them from the objective's terms
limits.py               k, budgets and quotas as lines that rows take amounts of
duals.py, prices.py     the bound: a multiplier for each client, and a price for each line
search.py, covers.py    a part's search within its share of the limits, or of a goal
trades.py               rows that the parts offer to add or drop, which keeps the limits
round.py, measuring.py  one round: sweep, search, set prices, settle and measure
passes.py               which rounds make the opening and a pass
ending.py               the ranking, and the multipliers for a certificate
"""
