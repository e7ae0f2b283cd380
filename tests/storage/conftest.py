import pickle

import pytest


@pytest.fixture(params=["as released", "stored again"])
def pickled(request, old):
    """What a release pickled, from the module's fixture `old`."""
    return old if request.param == "as released" else pickle.loads(pickle.dumps(old))
