import gc
import os

# Parallel test workers share the cores instead of each claiming them all.
if "PYTEST_XDIST_WORKER" in os.environ:
    for variable in ("TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
os.environ.setdefault("MPLBACKEND", "Agg")

from hypothesis import settings  # noqa: E402

settings.register_profile("quick", max_examples=8, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    from sk_bsde._utils.graphs._cache import TraceCache
    from sk_bsde._utils.graphs._graph import Graph

    # The tests go through many more forms of equation than a user's program does.
    Graph.cache = TraceCache(most_operations=500_000)
    # The imports leave a million objects, which each full collection would look through again.
    gc.freeze()
