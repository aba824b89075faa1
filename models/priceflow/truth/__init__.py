"""Ground truth: the primal problem in Pyomo, solved by Ipopt and certified outside it."""
