"""Remedies that change the model, which several checks name."""

from panelmpl._checks.base import Remedy
from panelmpl._layout.layout import Layout


def allow_for_feedback(layout: Layout) -> Remedy:
    time = " and time=" * (layout.sample.periods is None)
    return Remedy(f"Build the model with {{}}{time}{_as_a_factor(layout)}.", {"feedback": True})


def _as_a_factor(layout: Layout) -> str:
    return ", with the absorbed set as a factor in the formula" * (
        layout.panel.absorbed is not None
    )
