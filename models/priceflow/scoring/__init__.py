"""Scores a finished trajectory against the ground truth. The names here are what the benchmark package may use."""

from priceflow.scoring.costs import cost_scores
from priceflow.scoring.declared import SCORES, Declaration, Score
from priceflow.scoring.metrics import course, integral_error, plant_metrics, score
from priceflow.scoring.transfer import pack_truth, unpack_truth

__all__ = [
    "SCORES",
    "Declaration",
    "Score",
    "cost_scores",
    "course",
    "integral_error",
    "pack_truth",
    "plant_metrics",
    "score",
    "unpack_truth",
]
