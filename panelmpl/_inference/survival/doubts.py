"""The warnings on averaged survival curves."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelmpl._arrays import Array
from panelmpl._errors import warn
from panelmpl._inference.survival.kaplan_meier import KaplanMeier

_NOTICEABLE_BIAS, _NOTICEABLE_DEPARTURE = 0.01, 0.02
_CHECKPOINTS = 12


class Doubts:
    """Once the corrected curve is in doubt, it is no longer the remedy for the plain mean."""

    def __init__(self) -> None:
        self._trusts_corrected = True

    def of_corrected(
        self, steps: KaplanMeier, curve: Callable[[Array], Array], subject: str, remedy: str
    ) -> None:
        if not len(times := steps.checkpoints(_CHECKPOINTS)):
            return
        gaps = steps.clear_gaps(times, curve(times))
        if abs(gaps[worst := np.abs(gaps).argmax()]) > _NOTICEABLE_DEPARTURE:
            self._trusts_corrected = False
            warn(
                f"{subject} departs from the Kaplan-Meier curve by more than chance: by "
                f"{gaps[worst]:+.2f} at time {times[worst]:.3g}. {remedy}",
                SpecificationWarning,
            )

    def of_plain_mean(self, table: pd.DataFrame, remedy: str) -> None:
        gaps = (table["mean"] - table["corrected"]).abs()
        if self._trusts_corrected and (gaps > np.maximum(table["std_err"], _NOTICEABLE_BIAS)).any():
            warn(
                f"The plain mean of these curves is off by up to {gaps.max():.2f}, since it takes "
                "small clusters' intercepts as known, and each row as a subject. "
                f"{remedy} the 'corrected' curve.",
                SpecificationWarning,
            )
