"""Checks of keywords and settings, and the size limits."""

from collections.abc import Collection, Mapping
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np

from panelmpl._errors import TooLarge, listing

MAX_CATEGORIES = 25
MAX_CENSORING_GROUPS = 1_000
MAX_COLUMNS = 1_000
MAX_DESIGN_CELLS = 500_000_000
MAX_SAMPLES = 1_000_000
MAX_SIMULATED_ROWS = 10**11

# What other packages call things.
Synonyms = Mapping[str, Collection[str]]
_SYNONYMS: Synonyms = {
    "groups": ["cluster", "clusters", "strata", "id", "entity"],
    "status": ["event", "event_col", "censored"],
    "time": ["period", "wave"],
    "entry": ["start", "tstart", "entry_col", "truncation"],
    "subjects": ["subject", "id_col"],
    "weights": ["freq_weights", "var_weights", "pweights", "fweights", "sample_weight"],
    "rng": ["seed", "random_state"],
    "R": ["r", "nsim", "nrep"],
    "cluster": ["robust", "sandwich", "hc0", "hc1"],
}


def _suggestion(given: object, known: Collection[str], synonyms: Synonyms = _SYNONYMS) -> str:
    word = str(given).lower()
    meant = [name for name in known if word in synonyms.get(name, [])]
    meant += get_close_matches(word, known, n=1)
    hint = f"Did you mean {meant[0]!r}? " if meant else ""
    return f"{hint}The choices are {listing(known, 12)}."


def reject_unknown(caller: str, given: Mapping[str, Any], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise TypeError(f"{caller} has no argument {name!r}. {_suggestion(name, known)}")


def choice(
    argument: str, given: object, known: Collection[str], synonyms: Synonyms = _SYNONYMS
) -> str:
    if not isinstance(given, str) or given not in known:
        hint = _suggestion(given, known, synonyms)
        raise ValueError(f"{argument}={given!r} is not available. {hint}")
    return given


def flag(argument: str, given: Any) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise TypeError(f"{argument} must be True or False, not {given!r}.")
    return bool(given)


def whole_number(argument: str, given: Any, least: int = 1, most: int = MAX_SAMPLES) -> int:
    is_number = isinstance(given, Real) and not isinstance(given, bool)
    if not is_number or not float(given).is_integer() or given < least:
        raise ValueError(f"{argument} must be a whole number of at least {least}, not {given!r}.")
    if given > most:
        raise ValueError(f"{argument}={given:g} is over the limit of {most:,}. Ask for less.")
    return int(given)


def significance(alpha: Any) -> float:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must lie between 0 and 1 (0.05 for 95%), not {alpha!r}.")
    return float(alpha)


def seed_from(rng: Any) -> int:
    """Reduce any source of randomness to one number, from which it can be replayed."""
    if isinstance(rng, int | np.integer) and not isinstance(rng, bool) and rng >= 0:
        return int(rng)
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**31))
    if rng is None or isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**63))
    raise TypeError(
        f"rng must be a whole number from 0 up, a NumPy Generator or None, not {rng!r}."
    )


def check_simulated_rows(count: int, n_rows: int, other_remedy: str = "") -> None:
    if count * n_rows > MAX_SIMULATED_ROWS:
        raise TooLarge(
            f"R={count:,} samples of {n_rows:,} rows are over the limit of "
            f"{MAX_SIMULATED_ROWS:.0e} simulated rows. Lower R{other_remedy}."
        )
