"""A time budget on a device that queues its work. Time is simulated, so nothing here is timed."""

import pytest
from oracle import complete_model

import dbcg_torch as dbcg
from dbcg_torch._contraction.engines import engine
from dbcg_torch._contraction.sweeps import sites, sweeper
from dbcg_torch._runtime import clock

LAUNCH_SECONDS = 0.01


class QueueingDevice:
    """Launches return at once. Their time passes only when the host waits."""

    now = queued = 0.0

    def monotonic(self):
        self.now += 1e-6
        return self.now

    def wait(self):
        self.now, self.queued = self.now + self.queued, 0.0


@pytest.fixture
def queue(monkeypatch):
    device, run, run_sites = QueueingDevice(), sweeper.Sweeper.run, sites.SiteSweeper.run

    def launch(self, tables, schedule, *others):
        device.queued += LAUNCH_SECONDS * len(schedule)
        assert device.queued < 60
        run(self, tables, schedule, *others)

    def launch_sites(self, tables, states, inverse_temperatures, *others, **keywords):
        device.queued += LAUNCH_SECONDS * len(inverse_temperatures)
        return run_sites(self, tables, states, inverse_temperatures, *others, **keywords)

    monkeypatch.setattr(sites.SiteSweeper, "run", launch_sites)
    monkeypatch.setattr(clock, "time", device)
    monkeypatch.setattr(engine.Engine, "wait", lambda _: device.wait())
    monkeypatch.setattr(sweeper.Sweeper, "run", launch)
    return device


@pytest.mark.parametrize("method", ["dbcg", "annealed"])
def test_queued_work_counts_against_the_time(queue, method):
    result = dbcg.marginals(complete_model(0), method=method, time=8, alpha=0, beta=1, chains=64)
    assert 7 < queue.now + queue.queued < 8.4 and len(result.rounds) >= 8


def test_the_search_keeps_to_the_time_too(queue):
    dbcg.most_probable(complete_model(0), method="annealed", time=8, alpha=0, beta=1)
    assert 7 < queue.now + queue.queued < 8.4


def test_compiling_takes_nothing_from_the_budget(queue, monkeypatch):
    choose = engine.Engine.choose

    def slowly(device):
        queue.now += 30
        return choose(device)

    monkeypatch.setattr(engine.Engine, "choose", slowly)
    result = dbcg.marginals(complete_model(0), method="gibbs", time=4, chains=64)
    assert result.sweeps > 40 and result.seconds < 4.2
