import os

# The tests run in parallel processes, and BLAS threads on top of that only slow them.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ["MPLBACKEND"] = "Agg"

import copy  # noqa: E402
import functools  # noqa: E402
import json  # noqa: E402

import pandas as pd  # noqa: E402
import pytest  # noqa: E402
from hypothesis import HealthCheck, Phase, settings  # noqa: E402
from pandapower.networks import power_system_test_cases  # noqa: E402
from support import READINGS_118, ROOT  # noqa: E402

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.explicit, Phase.generate],  # the inputs are seeds, which do not shrink
    max_examples=int(os.environ.get("CVXGSP_EXAMPLES", 12)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# pandapower takes a second or more to load a case, and most pages and docstrings load one.
_load_case = functools.cache(power_system_test_cases.sorted_from_json)
power_system_test_cases.sorted_from_json = lambda *a, **k: copy.deepcopy(_load_case(*a, **k))


@pytest.fixture
def readings118():
    return pd.read_csv(READINGS_118)


@pytest.fixture(scope="session")
def reference():
    return json.loads((ROOT / "tests/data/case118_values.json").read_text())
