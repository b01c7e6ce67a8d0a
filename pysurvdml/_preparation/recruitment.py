"""What the nonprobability sample says of its own recruitment: base weights, and joint joining."""

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.errors import DataError, DesignError
from pysurvdml._base.labels import id_codes
from pysurvdml._base.notes import NONPROB, Remarks, counted
from pysurvdml._columns.frames import column
from pysurvdml._designs.layout import first_rows, read_numbers


def read_base_weights(nonprob: pd.DataFrame, name: str | None, remarks: Remarks) -> Floats | None:
    if name is None:
        return None
    try:
        base = read_numbers(column(nonprob, name, NONPROB), "data_weights", allow_zero=True)
    except DesignError as error:
        raise DataError(str(error)) from None
    if zeros := int((base == 0).sum()):
        remarks.note(f"Rows of the {NONPROB} with a base weight of zero ({zeros:,}) are left out.")
    return base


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
            "joined alone."
        )
    codes = pd.factorize(np.where(codes < 0, -1 - np.arange(len(codes)), codes))[0]
    if not codes.any():
        raise DataError(
            f"data_groups={name!r} puts everyone in one group, which leaves no variance to measure."
        )
    if (cluster != cluster[first_rows(codes)][codes]).any():
        raise DataError(
            f"Some groups of data_groups={name!r} span several clusters of cluster=, so both "
            "cannot stay whole in the folds. Make the groups' ids unique, or leave cluster= out."
        )
    return codes
