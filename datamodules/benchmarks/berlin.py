"""Daily weather in Berlin, 1995-2004."""

import numpy as np
import pandas as pd

from datamodules.benchmarks import Benchmark
from datamodules.benchmarks.download import Remote

REMOTE = Remote(
    "berlin", "blackeye735/Wind-Speed-Prediction/dbbc022104ccf8fe63b6f4ff31a2143c7d85a3af"
)


def berlin() -> Benchmark:
    frame = pd.read_csv(REMOTE.fetch("create-dataset-daily.csv"), skiprows=1)
    # 22 and 23 February 2003 are swapped in the file. Published figures keep the file's order.
    frame["time"] = np.sort(frame.time)
    # As a vector, a wind from 359 degrees lies next to one from 1 degree.
    angle = np.radians(frame.wind_direction)
    frame["wind_east"] = frame.wind_speed * np.sin(angle)
    frame["wind_north"] = frame.wind_speed * np.cos(angle)
    return Benchmark(
        frame, "air_temperature_mean", past=("pressure", "wind_speed", "wind_east", "wind_north")
    )
