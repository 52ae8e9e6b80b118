"""All that the driver needs to know of a state, which for a sharded run it never loads."""

from dataclasses import dataclass

from submod_core.problem.problem import Problem
from submod_core.proof.state import State
from submod_core.proof.stopping import most_passes, stop_reason
from submod_core.results import outcome
from submod_core.results.assignment import serves_input
from submod_core.results.result import percent, standing


@dataclass(frozen=True)
class Status:
    passes: list[str]  # a line on each
    most_passes: int
    stopped: str | None
    size: int  # of the selection to report
    measures_table: bool  # whether its cost takes one more scan
    serves_input: bool

    @staticmethod
    def of(problem: Problem, state: State) -> "Status":
        about, given = outcome.proof_about(problem), problem.facts.given
        scope, lines = "" if about == "table" else f", on the {about}", []
        for number, record in enumerate(outcome.passes_of(problem, state), 1):
            reached, bound = standing(record)
            measure = "value" if record.cost is None else "cost"
            lines.append(
                f"Pass {number}: {measure} {reached}, bound {bound}, certified "
                f"{percent(record.certified)}{scope}"
            )
        return Status(
            lines,
            most_passes(problem),
            stop_reason(problem, state),
            state.size if given is None else len(given),
            bool(outcome.needs_whole_table(problem)),
            serves_input(problem),
        )
