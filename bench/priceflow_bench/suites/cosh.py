"""The `speed` suite's cost of a user's own. It has no `flow_at`."""

from typing import Any

import casadi as ca

import priceflow as pf


class Cosh(pf.Cost):
    weight: float

    def primal(self, flow: Any) -> Any:
        return self.weight * ca.cosh(flow)
