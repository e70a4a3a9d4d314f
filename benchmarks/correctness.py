"""Is what the default method calls converged right? Random convex problems against Clarabel.

The problems and the judge are those of the tests. A run is wrong if its objective, evaluated
independently, lies above Clarabel's by more than 1e-6 of its size and than its rounding error, or
differs by that much from the objective that it reports.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from race import parser

import sparsecontrol as sc

sys.path.append(str(Path(__file__).parents[1] / "tests" / "helpers"))
from dense_reference import judge
from random_problems import draw

COLUMNS = (
    "problems",
    "converged",
    "wrong",
    "Clarabel agrees",
    "is worse",
    "finds no feasible point",
)


def verdicts(seed):
    """The kind of problem, the columns that it counts in, and a line if it went badly."""
    drawn = draw(seed)
    kind = drawn.words["kind"] + " with constraints" * bool(drawn.words.get("limits"))
    try:
        result = sc.solve(drawn.problem)
    except sc.SparseControlError as error:
        return kind, ["problems"], str(error)
    if not result.converged:
        return kind, ["problems"], result.message
    try:
        excess, misreport = judge(drawn, result)
    except AssertionError:
        return kind, COLUMNS[:3], "WRONG: it is not feasible."
    if max(excess, misreport) > 1:
        return kind, COLUMNS[:3], f"WRONG by {excess:.1e} and {misreport:.1e} of what is allowed."
    return kind, [*COLUMNS[:2], COLUMNS[3 + int(excess < -1) + int(excess == -np.inf)]], None


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, nargs=2, default=(0, 1000), metavar=("FROM", "TO"))
    options = arguments.parse_args()
    warnings.simplefilter("ignore")
    counts = Counter()
    for seed in range(5) if options.quick else range(*options.seeds):
        kind, columns, fault = verdicts(seed)
        counts.update((row, column) for row in (kind, "total") for column in columns)
        if fault:
            print(f"Seed {seed}, {kind}: {fault}", flush=True)
    print(f"\n| kind | {' | '.join(COLUMNS)} |\n|{'---|' * (len(COLUMNS) + 1)}")
    for row in [*sorted({row for row, _ in counts} - {"total"}), "total"]:
        print(f"| {row} | {' | '.join(str(counts[row, column]) for column in COLUMNS)} |")
    sys.exit(bool(counts["total", "wrong"]))


if __name__ == "__main__":
    main()
