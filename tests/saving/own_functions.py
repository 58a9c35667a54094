"""Functions of a user's that the files in `data/own_functions` name."""

import pandas as pd


def filled(values):
    return values.fillna(0)


def is_high(values):
    return 1.0 * (values > 0)


def with_gaps(data: pd.DataFrame) -> pd.DataFrame:
    return data.assign(w=data["w"].mask(data.index % 7 == 0))
