"""The cost report."""

import re

from oracle import (
    random_model,
)

import dbcg_torch as dbcg


def test_inspect_reports_what_a_user_needs():
    plan = dbcg.inspect(random_model(0, zeros=0.5), {0: 0}, alpha=1, beta=1)
    assert re.search(
        r"7 variables.*zeros.*variables fixed.*exact.*alpha = 1.*exactly", repr(plan), re.S
    )
    assert len(plan.partition.collapsed) + sum(map(len, plan.partition.blocks)) <= 6


def test_only_a_partition_that_would_run_is_printed():
    model = random_model(0)
    assert "would race" in repr(dbcg.inspect(model)) and "collapsed" not in repr(
        dbcg.inspect(model)
    )
    assert "collapsed" in repr(dbcg.inspect(model, method="dbcg"))
