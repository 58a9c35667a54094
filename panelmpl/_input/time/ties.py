"""Tie the survival times that only rounding tells apart.

A difference of two single-precision ages keeps the rounding of the ages, which no share of the
time itself can bound. It shows as gaps of two sizes between the sorted times, with none between.
"""

import numpy as np

from panelmpl._arrays import Array

# Among continuous times, the gap after the k-th least is r times as wide with chance r**-k.
_LEAST_JUMP, _LOG10_ODDS = 10.0, 4.0
# As shares of a time: the most that rounding may be, and what is too slight to mention.
_WIDEST, _SLIGHT = 0.01, 1e-8


def tie_rounded(times: Array, entry: Array | None) -> list[str]:
    """Give each run of such times one value, in place, and return a note if that matters."""
    columns = [times] if entry is None else [times, entry]
    distinct = np.unique(np.concatenate([column[column > 0] for column in columns]))
    if not (distinct % 1).any():
        return []
    gaps = np.diff(distinct)
    ordered = np.sort(gaps)
    jumps = ordered[1:] / ordered[:-1]
    is_plain = (jumps >= _LEAST_JUMP) & (np.arange(1, len(gaps)) * np.log10(jumps) >= _LOG10_ODDS)
    for tolerance in ordered[:-1][is_plain][::-1]:
        closes = np.append(gaps > tolerance, True)
        tied = distinct[closes][closes.cumsum() - closes]
        moves = tied / distinct - 1
        if moves.max() <= _WIDEST:
            for column in columns:
                new = np.where(column > 0, np.interp(column, distinct, tied), column)
                # A row that spans only rounding keeps its entry.
                column[:] = new if column is times else np.where(new < times, new, column)
            note = f"Times within {tolerance:.1g} of each other were tied: they differ by rounding."
            return [note] * bool(moves.max() > _SLIGHT)
    return []
