"""Remedies that change the model, which several checks name."""

from panelmpl._checks.base import Remedy
from panelmpl._layout.layout import Layout


def allow_for_feedback(layout: Layout) -> Remedy:
    time = " and time=" * (layout.sample.periods is None)
    slopes = ", and without slopes" * (layout.panel.slopes is not None)
    return Remedy(f"Build the model with {{}}{time}{slopes}.", {"feedback": True})
