"""Remedies that change the model, which several checks name."""

from panelmpl._checks.base import Remedy
from panelmpl._layout.layout import Layout


def allow_for_feedback(layout: Layout) -> Remedy:
    time = " and time=" * (layout.sample.periods is None)
    factor = ", with the absorbed set as a factor in the formula" * (
        layout.panel.absorbed is not None
    )
    return Remedy(f"Build the model with {{}}{time}{factor}.", {"feedback": True})
