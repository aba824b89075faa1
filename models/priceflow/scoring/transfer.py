"""All that scoring needs of a ground truth, as bytes. One process can then solve for many that score."""

import io
from typing import Any

import numpy as np

from priceflow.plant.curve import Curve
from priceflow.plant.scenario import Scenario
from priceflow.truth.optimum import GroundTruth, references
from priceflow.truth.plan import Outcome, Plan
from priceflow.truth.references import References

_TRUTH_ARRAYS = ("times", "flows", "prices", "residuals")
_TRUTH_FACTS = ("seconds", "backend", "note", "method")
# Of these, a score needs the last row alone.
_PLAN_ROWS = ("times", "flows", "storage", "supply", "prices")
_PLAN_FACTS = ("total_cost", "cost_scale", "residual", "seconds", "lower_bound", "method")


def pack_truth(truth: GroundTruth, scenario: Scenario) -> bytes:
    """NumPy's .npz format, with no pickled object in it. This solves for the truth's references."""
    shared = references(truth, scenario)
    arrays: dict[str, Any] = {key: getattr(truth, key) for key in (*_TRUTH_ARRAYS, *_TRUTH_FACTS)}
    if truth.carried is not None:
        arrays["carried"] = truth.carried
    if plan := truth.plan:
        arrays |= {f"plan_{key}": getattr(plan, key)[-1:] for key in _PLAN_ROWS}
        arrays |= {f"plan_{key}": getattr(plan, key) for key in _PLAN_FACTS}
        arrays["plan_limits"] = [limit[-1:] for limit in plan.limits or ()]
        if idle := shared.solve_idle():
            arrays |= {"idle_cost": idle.total_cost, "idle_levels": idle.levels}
    if curve := shared.solve_curve():
        arrays |= {"cuts": curve.cuts, "rows": curve.rows, "terms": curve.terms}
    stream = io.BytesIO()
    np.savez(stream, **arrays)
    return stream.getvalue()


def _plan(stored: dict[str, Any], scenario: Scenario) -> Plan:
    rows = {key: stored[f"plan_{key}"] for key in _PLAN_ROWS}
    facts = {key: stored[f"plan_{key}"].item() for key in _PLAN_FACTS}
    limits: Any = tuple(stored["plan_limits"]) or None
    return Plan(scenario.network, **rows, **facts, limits=limits)


def unpack_truth(data: bytes, scenario: Scenario) -> GroundTruth:
    """The ground truth with its references solved. Its plan has only the last row."""
    stored = dict(np.load(io.BytesIO(data), allow_pickle=False))
    curve = Curve(stored["cuts"], stored["rows"], stored["terms"]) if "cuts" in stored else None
    idle = Outcome(stored["idle_cost"].item(), stored["idle_levels"]) if "idle_cost" in stored else None
    return GroundTruth(
        **{key: stored[key] for key in _TRUTH_ARRAYS},
        **{key: stored[key].item() for key in _TRUTH_FACTS},
        carried=stored.get("carried"),
        plan=_plan(stored, scenario) if "plan_times" in stored else None,
        _references=References(scenario, curve=curve, idle=idle),
    )
