"""The figures of a run's summary that describe its answer."""

from collections.abc import Sequence

from sparsecontrol.cli.run import Row
from sparsecontrol.composite.result import Result
from sparsecontrol.errors import SolveError, SparseControlError
from sparsecontrol.study.figures import Response, measure
from sparsecontrol.study.model import Model


def assess_field(model: Model, result: Result) -> Row:
    """The figures of a solution with a field as the control, or of a flow."""
    if not model.tracking:
        return model.measures(result)
    response = Response(result.states or [model.state.copy()], result.controls or [model.unknown])
    try:
        idle = [Response(model.simulate(), [])]
    except SolveError:  # A nonlinear equation may have no solution without the control.
        idle = []
    return assess(model, [response], idle)


def assess(model: Model, responses: Sequence[Response], idle: Sequence[Response]) -> Row:
    """The figures of all load cases. They overrule ``converged`` if a state is not physical.

    Args:
        model: The study on its mesh.
        responses: The answer in each case.
        idle: The same without control, or nothing if that is not known.
    """
    assert model.tracking
    (response,) = responses
    figures = measure(model, response)
    if idle:
        errors = model.tracking.errors(idle[0].states, idle[0].ignored)
        figures["rms_error_without_control"] = errors["rms_error"]
    try:
        model.check_states(response.states)
    except SparseControlError as error:
        figures |= {"converged": False, "message": f"The solution is not physical. {error}"}
    return figures
