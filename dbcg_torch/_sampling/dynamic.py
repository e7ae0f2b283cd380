"""Algorithm 3 of the paper. Its three simpler samplers are settings of the same loop."""

from .._planning.partition import Layout
from .frozen import unvisited_states
from .loop import Loop


class DynamicLoop(Loop):
    def start(self) -> None:
        """No dependence is known yet, so the first partition comes from the graph alone."""
        task = self.task
        self.chains = task.chains()
        self.bounds = task.bounds(task.settings.widths(), self.chains)
        if task.first_layout:
            task.check_fits(task.first_layout, self.chains)
        self.states = self.unweighted_states(self.chains)
        self.unvisited = unvisited_states(task, self.states)
        self.layout = task.first_layout or self.planned(lambda: self.team.decide(self.replan))

    def replan(self) -> Layout:
        collapsed = self.partitioner.collapse(self.dependence, self.randomness.rng)  # Algorithm 1
        blocks = self.partitioner.block(
            collapsed, self.dependence, self.randomness.rng
        )  # Algorithm 2
        return Layout(collapsed, [blocks])

    @property
    def dynamic(self) -> bool:
        return self.task.settings.method == "dbcg"
