"""Simulation studies: the designs of Di Caterina, Cortese and Sartori, and a runner."""

from panelmpl.simulation._designs import BinaryDesign, WeibullDesign
from panelmpl.simulation._study import run_study

__all__ = ["BinaryDesign", "WeibullDesign", "run_study"]
