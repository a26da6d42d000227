"""Predictions for a Dask frame, as a Dask frame."""

from typing import Any

import dask
import pandas as pd

from spvmp.cluster.serialization import lightened, pack, unpack
from spvmp.linalg.kernels.threads import blas
from spvmp.posterior.fitted import FittedModel
from spvmp.results.effects import prediction


def predict(model: FittedModel, frame: Any, *options: Any) -> Any:
    """Lazy, with the frame's own partitions and index. The header and options are checked at once."""
    meta = prediction.predict(model, frame._meta, *options)
    payload = dask.delayed(pack(lightened(model)), traverse=False)
    return frame.map_partitions(_predict, payload, options, meta=meta)


def _predict(partition: pd.DataFrame, payload: bytes, options: tuple[Any, ...]) -> pd.DataFrame:
    with blas.serial():
        return prediction.predict(unpack(payload), partition, *options)
