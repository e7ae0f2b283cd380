"""What a result offers."""

import io

import numpy as np
import pytest
from oracle import assert_frequencies, complete_model, enumerate_model, noisy_copy

import dbcg_torch as dbcg


def test_views_show_names_as_text():
    model = noisy_copy(variables=["<script>", "$\\bad$"])
    result = dbcg.marginals(model)
    for view in (model._repr_html_(), result._repr_html_()):
        assert "&lt;script&gt;" in view and "<script>" not in view
    assert "<table>" in dbcg.inspect(model)._repr_html_()
    assert repr(model) == "Model(variables=2, factors=2, cells=6)" and "0.38" in repr(result)
    dbcg.plot.marginals(result).savefig(io.BytesIO())


def test_a_result_is_a_mapping_and_a_frame():
    result = dbcg.marginals(noisy_copy(variables=["A", "B"]), [{"B": 1}, {}])
    assert list(result) == ["A", "B"] and "A" in result and "C" not in result
    frame = result.select(["A"]).to_frame()
    assert list(frame) == ["batch", "variable", "state", "probability"]
    assert frame.probability.tolist() == pytest.approx([14 / 38, 24 / 38, 0.7, 0.3])


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("method", ["exact", "sbcg"])
def test_arviz_takes_the_draws(seed, method):
    import arviz

    model = complete_model(seed, strength=0.1)
    result = dbcg.marginals(model, {0: 1}, method=method, sweeps=400, alpha=2, beta=1, seed=seed)
    draws, truth = result.to_arviz(), enumerate_model(model, {0: 1})
    assert (draws["0"] == 1).all()
    assert_frequencies([draws["3"].mean()], truth.marginal(3)[1:], draws["3"].size)
    assert np.isfinite(arviz.ess(draws, var_names=["3"])["3"])
    assert arviz.plot_trace(arviz.convert_to_dataset(draws), var_names=["3"]) is not None
