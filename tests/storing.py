import numpy as np

import jaxent


def assert_survives_storage(model, folder, key, n, **handed):
    jaxent.save(model, folder / "model.jaxent")
    loaded = jaxent.load(folder / "model.jaxent", **handed)
    np.testing.assert_array_equal(loaded.sample(key, n), model.sample(key, n))
    assert str(loaded.report) == str(model.report)
