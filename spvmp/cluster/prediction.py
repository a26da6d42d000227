"""Predictions for a Dask frame, as a Dask frame."""

from typing import Any

import dask
import pandas as pd

from spvmp.cluster.parcels import lightened, pack, unpack
from spvmp.linalg.threads import blas
from spvmp.results import prediction
from spvmp.results.fitted import FittedModel


def predict(model: FittedModel, frame: Any, *options: Any) -> Any:
    """Lazy, with the frame's own partitions and index. The header and options are checked at once."""
    meta = prediction.predict(model, frame._meta, *options)
    parcel = dask.delayed(pack(lightened(model)), traverse=False)
    return frame.map_partitions(_predict, parcel, options, meta=meta)


def _predict(partition: pd.DataFrame, parcel: bytes, options: tuple[Any, ...]) -> pd.DataFrame:
    with blas.serial():
        return prediction.predict(unpack(parcel), partition, *options)
