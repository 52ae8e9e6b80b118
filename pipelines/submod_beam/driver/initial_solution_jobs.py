"""The jobs that find a staged solver's initial solution, once its rows are in the store.

The solver lists the steps that lead to its first state. They run in jobs of a few steps each. A job
saves the state that it has reached as a work record, from which the next job, or a resumed run,
continues. The last job commits the state together with the survey.
"""

from functools import partial
from typing import Any

import apache_beam as beam

from submod_core.base.tasks.stage import Stage
from submod_core.model.problem import Problem
from submod_core.solvers.choice import staged_solver_of
from submod_core.solvers.common.state import State
from submod_core.solvers.interface import StagedSolver, Step

from .. import progress
from ..transforms.solver_steps import RunSolverSteps, slots_of_steps
from .jobs import commit_survey
from .run import INITIAL_STATE_PREFIX, Run, RunJob

# A step's work files can be deleted only once its job has ended. So more steps in a job need more
# disk, and fewer steps need more jobs.
_STEPS_PER_JOB = 6


def ensure_initial_state(solver: StagedSolver[Any], run: Run, run_job: RunJob) -> None:
    """Make sure that there is a committed state, and the work records that the next pass reads."""
    passes_done = run.folder.last_pass()
    if run.folder.has_survey():
        state = run.state(passes_done)
        # Only a state of release 0.2 lists its keys. It is converted by solving from them.
        if state.selected_keys is None:
            _restore_work_records(solver, run, run_job, state, passes_done)
            return
    _find_initial_solution(solver, run, run_job)


def _restore_work_records(
    solver: StagedSolver[Any], run: Run, run_job: RunJob, state: State, passes_done: int
) -> None:
    """Rebuild the work records of `state`, the latest one, if they have been deleted."""
    problem = run.problem()
    if not solver.has_work_records(problem, state):
        build = run.stages_job("Parts", partial(_rebuilding_stages, run, passes_done))
        run_job("parts", build, solver.part_count(problem))


def _rebuilding_stages(run: Run, passes_done: int) -> list[Stage]:
    return staged_solver_of(run.encoder.request).rebuild_stages(
        run.problem(), run.state(passes_done)
    )


def _find_initial_solution(solver: StagedSolver[Any], run: Run, run_job: RunJob) -> None:
    """Run the steps of the initial solution, resuming after the last job that finished."""
    progress.begin("Selecting")
    problem = run.uncommitted_problem()
    step_count = len(solver.initial_steps(problem))

    boundaries = range(_STEPS_PER_JOB, step_count, _STEPS_PER_JOB)
    finished_ends = [end for end in boundaries if run.work_store.has(_state_record(end))]
    start = max(finished_ends, default=0)
    job_ends = [end for end in (*boundaries, step_count) if end > start]

    for end in job_ends:
        build = partial(_build_steps, run=run, start=start, end=end)
        run_job("initial", build, solver.part_count(problem))
        if end < step_count:
            solver.delete_unneeded_records(
                problem, [run.work_store.get(_state_record(end), "state")]
            )
        start = end


def _state_record(steps_done: int) -> str:
    """Return the name of the work record that holds the state after this many steps."""
    return f"{INITIAL_STATE_PREFIX}{steps_done}"


def _build_steps(pipeline: beam.Pipeline, run: Run, start: int, end: int) -> None:
    """Build the job that runs the steps from `start` up to but not including `end`."""
    problem = run.uncommitted_problem()
    steps = staged_solver_of(run.encoder.request).initial_steps(problem)
    step_slots = slots_of_steps(steps[start:end], problem)
    _ = (
        pipeline
        | beam.Impulse()
        | "State" >> beam.Map(_load_problem_and_state, run, start)
        | "Open" >> RunSolverSteps(partial(_remaining_steps, run, start), step_slots, run.threads)
        | "Commit" >> beam.Map(_commit, run, end if end < len(steps) else None)
    )


def _load_problem_and_state(_: bytes, run: Run, steps_done: int) -> Any:
    """Return the problem and the state after `steps_done` steps, which is None at first."""
    problem = run.uncommitted_problem()
    if not steps_done:
        return problem, None
    return problem, run.work_store.get(_state_record(steps_done), "state")


def _remaining_steps(run: Run, start: int, problem: Problem) -> list[Step]:
    """Return the steps from number `start` on.

    A run that release 0.2 began starts from that release's selection. If the graph is still the
    same, the passes and the proof carry over too.
    """
    keys = run.folder.load("start") if run.folder.has("start") else None
    old_state = None
    if start == 0 and run.folder.has_survey():
        old_state = run.folder.load_state(run.folder.last_pass())
        keys = old_state.selected_keys
    return staged_solver_of(problem.request).initial_steps(problem, keys, old_state)[start:]


def _commit(problem_and_state: Any, run: Run, steps_done: int | None) -> None:
    """Save the state as a work record, or as a checkpoint if `steps_done` is None.

    None means that all steps are done.
    """
    problem, state = problem_and_state
    if steps_done:
        run.work_store.put(_state_record(steps_done), {"state": state})
    elif run.folder.has_survey():
        run.folder.commit_converted(state)
    else:
        commit_survey(state, problem, run)
