"""A cost family of your own. A scenario names it with  [costs] entropy = "my_cost.py:Entropy"."""

import casadi as ca

import priceflow as pf


class Entropy(pf.Cost):
    weight: float
    capacity: float

    def primal(self, flow):
        up, down = 1 + flow / self.capacity, 1 - flow / self.capacity
        return self.weight * (up * ca.log(up) + down * ca.log(down))

    def domain(self):
        return -self.capacity, self.capacity
