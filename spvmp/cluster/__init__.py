"""Fit and predict where the rows are a Dask frame. Dask is imported only once there is one."""

import sys


def is_distributed(data: object) -> bool:
    dataframe = sys.modules.get("dask.dataframe")
    return dataframe is not None and isinstance(data, dataframe.DataFrame)
