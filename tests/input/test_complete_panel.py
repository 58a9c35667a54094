import pandas as pd
import pytest

from panelmpl import complete_panel, datasets


def test_restores_the_toenail_data():
    full = datasets.load_toenail()
    attended = full.dropna().astype({"severe": int}).sample(frac=1, random_state=0)
    before = attended.copy()
    pd.testing.assert_frame_equal(complete_panel(attended, "patient", "visit"), full)
    pd.testing.assert_frame_equal(
        complete_panel(attended.set_index(["patient", "visit"]), "patient", "visit"), full
    )
    pd.testing.assert_frame_equal(attended, before)


def test_keeps_types_and_existing_gaps():
    data = pd.DataFrame({"id": list("aaabb"), "t": [1, 2, 3, 1, 3], "y": [0, None, 1, 1, 0]})
    data["arm"] = pd.Categorical(list("uuuvv"))
    completed = complete_panel(data, "id", "t")
    assert list(completed["y"].isna()) == [False, True, False, False, True, False]
    assert list(completed["arm"].cat.codes) == [0, 0, 0, 1, 1, 1]


def test_refuses_ambiguous_rows():
    with pytest.raises(ValueError, match="repeated in 1 row"):
        complete_panel({"id": [1, 1], "t": [1, 1]}, "id", "t")
    with pytest.raises(ValueError, match="'t' is missing"):
        complete_panel({"id": [1, 1], "t": [1, None]}, "id", "t")
    with pytest.raises(ValueError, match="scheduled visit"):
        complete_panel({"id": range(20_000), "t": range(20_000)}, "id", "t")
