"""The sparse solver: Lagrangian relaxation with local search, on a problem that is cut into parts.

It takes objectives of the facility-location kind, in which each *client* lists the few candidate
rows that can serve it, and pays the least cost among the selected ones. A *part* is a range of
candidates with some of the clients, small enough for one task. The parts work in synchronous
*rounds*, and exchange only a few numbers for each row on their borders. So neither the table nor
the selection has to fit in one worker's memory.

The modules, from the top down:

    The solver
        solver, sizing      the solver interface; which problems it takes, and in how many parts
        steps, passes       the order of the steps; the first state, and the end of a pass
        single_part         a pass on a problem in one part, which takes many rounds
        stopping, finishing when the passes end; an integer program if the target is not met then
        ranking             the order of the answer, and its final value
    A round
        moves               the settings of a round
        round, base_round   its stages: the search, and then publishing and measuring
        reports             the client costs that parts exchange before a search
        measuring           a part's share of the value and of the bound
        lengthening         longer neighbour lists where the data is dense
    The bound
        multipliers         a multiplier for each client, by an augmented Lagrangian
        dual_values         a dual value for each constraint row
        bound               the bound that these prove, and the multipliers for a certificate
    The search in one part
        task, improving     what the search is given, and which moves it makes
        search              greedy and local search, built on `neighbourhoods` and `assignment`
        neighbourhoods      the loops over greedy steps, swaps and exchanges
        assignment          the clients' costs and the candidates' gains, kept up to date
        trades              moves between parts
        covers              the cheapest rows that reach a goal, by the search of `set_cover/`
    Data
        model, building     what a part holds, and the stages that build it
        constraint_rows     k, budgets and quotas as linear inequalities
        state, solution     the result of a round: for the whole run, and for each part
"""
