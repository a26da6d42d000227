"""Fit and predict where the rows are a Dask frame. This layer is imported only once there is one."""
