"""The most memory that a fit of a panel is expected to take."""

import numpy as np

from panelmpl._engine.panels.panel import Panel
from panelmpl._engine.threads import thread_count
from panelmpl._families.base import Family
from panelmpl._memory import CELL_BYTES, ROW_BYTES

# Bytes for each row, measured with a margin: those kept for I, and those of a block in work.
_FOR_AN_OUTCOME, _FOR_A_LAW = 32, 900
_IN_WORK, _IN_WORK_FOR_AN_INDEX, _IN_WORK_FOR_A_PARAMETER = 2500, 400, 32


def expected_bytes(panel: Panel, family: Family, n_rows: int) -> int:
    """`n_rows` counts those of dropped clusters too. A cluster is never split between blocks."""
    kept = ROW_BYTES + CELL_BYTES * panel.n_params
    kept += _FOR_AN_OUTCOME * family.discrete.n_outcomes if family.is_discrete else _FOR_A_LAW
    in_work = _IN_WORK + _IN_WORK_FOR_AN_INDEX * len(panel.indices)
    in_work += _IN_WORK_FOR_A_PARAMETER * panel.n_params
    sizes = np.sort([block.panel.clusters.n_rows for block in panel.blocks])
    return n_rows * kept + int(sizes[-thread_count() :].sum()) * in_work
