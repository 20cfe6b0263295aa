"""A checkpoint that names no inner filter goes on with the particle filter that made it."""

import numpy as np
from numpy.testing import assert_array_equal

import seqmc as sq
from seqmc.inference._parameters import likelihood
from seqmc.io._storage.checkpoints import read_checkpoint, write_checkpoint


def test_auto_resumes_the_filters_that_it_used_to_mean(tmp_path, monkeypatch):
    model, y, path = sq.models.local_level(), np.sin(np.arange(12)), tmp_path / "stream.npz"
    options = {"method": "smc2", "particles": 50, "chains": 1, "random_seed": 1}
    with monkeypatch.context() as patch:
        patch.setattr(likelihood, "suited_filter", likelihood.best_filter)
        earlier = sq.Filter(model, **options)
        for value in y[:6]:
            earlier.update(value)
        earlier.save(path)
    tree = read_checkpoint(path)
    assert tree["stream"]["run"].pop("inner") == "marginalized"
    write_checkpoint(path, tree, overwrite=True)
    resumed = sq.Filter(model, **options)
    resumed.restore(path)
    for value in y[6:]:
        assert_array_equal(
            resumed.update(value).log_predictive, earlier.update(value).log_predictive
        )
