"""The exceptions of the package."""


class SparseControlError(Exception):
    """An error that a user can cause. It is raised on every rank, and its text names the cause."""


class SolveError(SparseControlError):
    """An equation could not be solved, or gave no finite values, at the point asked for.

    A line search catches it and shortens its step.
    """
