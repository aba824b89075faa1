"""The benchmark harness. Its public interface is the `priceflow` command and the names in `__all__`."""

from priceflow_bench.metrics import Score, score

__all__ = ["Score", "score"]
