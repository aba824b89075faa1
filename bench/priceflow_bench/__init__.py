"""The benchmark harness. Its public interface is the `priceflow` command and the names in `__all__`."""

from priceflow.scoring import Score, score
from priceflow_bench.api import compare_results, load_problem, run_suite, suite_scenario, write_report
from priceflow_bench.excerpts import plot, table
from priceflow_bench.tuning import tune

__all__ = [
    "Score",
    "compare_results",
    "load_problem",
    "plot",
    "run_suite",
    "score",
    "suite_scenario",
    "table",
    "tune",
    "write_report",
]
