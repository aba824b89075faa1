"""Sizes past which input is refused at once, instead of exhausting time or memory."""

from priceflow.validation.errors import InputError

FILE_BYTES = 512 * 2**20
NODES = 2_000_000
EDGES = 10_000_000
STEPS = 10_000_000
# Numbers in one table or one stored trajectory.
VALUES = 200_000_000
# Flows and levels in a plan, over all its steps.
PLAN = 2_000_000


def require(count: float, limit: int, what: str, remedy: str = "") -> None:
    if count > limit:
        size = f"{count:,.0f}" if count < 1e15 else f"{count:.3g}"
        raise InputError(f"{size} {what} is past the limit of {limit:,}" + (f". {remedy}" if remedy else ""))
