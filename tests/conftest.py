import os

# The tests run in parallel processes, and BLAS threads on top of that only slow them.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ["MPLBACKEND"] = "Agg"

import copy  # noqa: E402
import functools  # noqa: E402
import gc  # noqa: E402
import importlib  # noqa: E402
import json  # noqa: E402

import pandas as pd  # noqa: E402
import pytest  # noqa: E402
from hypothesis import HealthCheck, Phase, settings  # noqa: E402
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
gc.set_threshold(50_000)  # pandas makes many small objects, and few cycles


def build_once(module_name, name):
    module = importlib.import_module(module_name)
    build = functools.cache(getattr(module, name))
    setattr(module, name, lambda *args, **options: copy.deepcopy(build(*args, **options)))


# pandapower takes a second to load a case, much of it for empty nets, and many tests load one.
build_once("pandapower.networks.power_system_test_cases", "sorted_from_json")
build_once("pandapower.io_utils", "create_empty_network")
build_once("pandapower.convert_format", "create_empty_network")


@pytest.fixture
def readings118():
    return pd.read_csv(READINGS_118)


@pytest.fixture(scope="session")
def reference():
    return json.loads((ROOT / "tests/data/case118_values.json").read_text())
