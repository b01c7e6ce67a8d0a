"""What the panel records of its own recruitment: base weights, and who joined together."""

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.errors import DataError, DesignError
from pysurvdml._base.labels import id_codes
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import NONPROB, Remarks, counted
from pysurvdml._base.wording import option
from pysurvdml._columns.frames import column
from pysurvdml._designs.layout import first_rows, read_numbers


def read_base_weights(nonprob: pd.DataFrame, name: str | None, remarks: Remarks) -> Floats | None:
    if name is None:
        return None
    try:
        weights = read_numbers(column(nonprob, name, NONPROB), "data_weights", allow_zero=True)
    except DesignError as error:
        raise DataError(str(error)) from None
    if zeros := int((weights == 0).sum()):
        remarks.note(
            f"Rows of the {NONPROB} with a base weight of zero ({zeros:,}) are left out.",
            topic=Topic.WEIGHTS,
        )
    return weights


def read_panel_clusters(
    nonprob: pd.DataFrame, name: str | None, used: Ints, cluster: Ints, remarks: Remarks
) -> Ints | None:
    """A code for each row in use, which people who joined together share."""
    if name is None:
        return None
    codes = id_codes(column(nonprob, name, NONPROB).iloc[used])[0]
    if alone := int((codes < 0).sum()):
        remarks.note(
            f"{name!r} is missing in {counted(alone, 'row')}, each of which is taken to have "
            "joined alone.",
            topic=Topic.MISSING,
        )
    codes = pd.factorize(np.where(codes < 0, -1 - np.arange(len(codes)), codes))[0]
    if not codes.any():
        raise DataError(
            f"{option('data_groups', name)} puts everyone in one group, which leaves no variance "
            f"to "
            "measure."
        )
    if (cluster != cluster[first_rows(codes)][codes]).any():
        raise DataError(
            f"Some groups of {option('data_groups', name)} span several clusters of "
            f"{option('cluster')}, so both cannot stay whole in the folds. Make the groups' ids "
            f"unique, or leave {option('cluster')} out."
        )
    return codes
