"""The passes of Huang, Thiery and Ward: screen, local search, schedule and stopping."""
