"""The order of a run's steps, written once. Memory and Beam each carry them out.

order       from the survey to the assignments, for either solver
workplace   from the survey to any graph, and to the sparse solver's problem
ending      from the last state to its ranking
status      all that the order needs to know of a state
"""
