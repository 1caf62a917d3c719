import os

# Tests run side by side, and threads within each would only get in each other's way.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


def pytest_collection_modifyitems(items):
    """The longest group of tests starts first, so that no core waits for it at the end."""
    items.sort(key=lambda item: item.path.name != "test_smoke_preset.py")
