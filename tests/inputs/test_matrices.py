import pandas as pd
import pytest

import jaxopt_fr as jo
from tests.support.problems import close

COST = pd.Series({"chairs": -4, "tables": -5})
USE = pd.DataFrame({"tables": [1, 2], "chairs": [2, 1]}, index=["wood", "labour"])


@pytest.mark.slow
def test_labels_match_rows_and_variables():
    stock, most = pd.Series({"labour": 700, "wood": 800}), pd.Series({"tables": 100, "chairs": 999})
    close(jo.solve_lp(COST, G=USE, h=stock, bounds=(0, most)).x, [350, 100])


def test_labels_that_do_not_match_are_refused():
    with pytest.raises(ValueError, match="`h` has the labels"):
        jo.solve_lp(COST, G=USE, h=pd.Series({"labour": 700, "steel": 800}))
    with pytest.raises(ValueError, match="`P` has the labels"):
        jo.solve_qp(USE, COST)
