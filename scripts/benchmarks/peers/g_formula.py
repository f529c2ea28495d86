"""pygformula on a person-period file: prints its time and final risks as JSON."""

import contextlib
import io
import json
import sys
import time

import matplotlib
import numpy as np
import pandas as pd

matplotlib.use = lambda *args, **options: None  # it asks for a Qt window on import
from pygformula import ParametricGformula  # noqa: E402
from pygformula.interventions import static  # noqa: E402

data, competing = pd.read_csv(sys.argv[1]), sys.argv[2] == "True"
data = data.assign(Y=np.where(data["y"] == 2, np.nan, data["y"]), D=1 * (data["y"] == 2))
more = {"compevent_name": "D", "compevent_model": "D ~ L2 + L3"} if competing else {}
start = time.perf_counter()
with contextlib.redirect_stdout(io.StringIO()):
    model = ParametricGformula(
        obs_data=data,
        id="id",
        time_name="k",
        time_points=7,
        outcome_name="Y",
        outcome_type="survival",
        ymodel="Y ~ A + L1 + L2 + L3 + k",
        covnames=["L1", "L2", "A"],
        covtypes=["binary", "normal", "binary"],
        covmodels=[
            "L1 ~ lag1_A + lag1_L1 + L3",
            "L2 ~ lag1_A + lag1_L2 + L1",
            "A ~ lag1_A + L1 + L2",
        ],
        basecovs=["L3"],
        n_simul=10_000,
        int_descript=["never", "always"],
        Intervention1_A=[static, np.zeros(7)],
        Intervention2_A=[static, np.ones(7)],
        **more,
    )
    model.fit()
table = model.summary_dict["gformula_results"]
risk = table[next(name for name in table if "g-form" in name)].astype(float)
print(
    json.dumps(
        {
            "seconds": time.perf_counter() - start,
            "risk": list(risk.to_numpy()[-3:]),
        }
    )
)
