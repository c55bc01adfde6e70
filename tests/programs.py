"""The best policy under a floor, as a linear program over the occupation measures."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from risk_rl import Chance, CVaR, Mean, Model


def random_problem(seed, horizon=4, n_states=3, n_actions=3):
    """Whole rewards, and riskier actions that pay more."""
    rng = np.random.default_rng(seed)
    table = {}
    for state, action in np.ndindex(n_states, n_actions):
        chances = rng.dirichlet([6, 3, 1])
        rewards = rng.integers(1, 5, 3) + action * np.array([2, 1, -rng.integers(2, 8)])
        table[state, action] = list(
            zip(chances, rng.integers(n_states, size=3), rewards, strict=True)
        )
    sizes = {"horizon": horizon, "n_states": n_states, "n_actions": n_actions}
    return Model.from_outcomes(lambda t, s, a: table[s, a], **sizes), table


class Program:
    def __init__(self, model, table):
        nodes, self.pairs, flows = {(0, 0, 0): 0}, [], []
        for node in (queue := [(0, 0, 0)]):
            t, state, earned = node
            for action in range(model.n_actions) if t < model.horizon else ():
                self.pairs.append(nodes[node])
                for chance, after, reward in table[state, action]:
                    if (following := (t + 1, after, earned + reward)) not in nodes:
                        nodes[following] = len(nodes)
                        queue.append(following)
                    flows.append((nodes[following], len(self.pairs) - 1, chance))
        inflow = np.zeros((len(nodes), len(self.pairs)))
        for node, pair, chance in flows:
            inflow[node, pair] += chance
        is_last = np.array([t == model.horizon for t, _, _ in nodes])
        self.outflow = np.equal.outer(np.arange(len(nodes)), self.pairs)[~is_last].astype(float)
        self.balance, self.ends = self.outflow - inflow[~is_last], inflow[is_last]
        self.totals = np.array([earned for _, _, earned in nodes])[is_last]

    def bounds(self, risk, floor):
        """By target: CVaR is linear once that is fixed."""
        has_tail = any(isinstance(x, CVaR) for x in (risk, floor.measure))
        targets = np.unique(self.totals) if has_tail else [None]
        return {x: self._solve(risk, floor, x, -np.inf) for x in targets}

    def can_be_reached(self, risk, floor, enough):
        """By a deterministic policy."""
        targets = [x for x, bound in self.bounds(risk, floor).items() if bound >= enough]
        return any(self._solve(risk, floor, x, enough) > -np.inf for x in targets)

    def _linear(self, measure, target):
        if isinstance(measure, Mean):
            return self.totals @ self.ends
        if isinstance(measure, Chance):
            return (self.totals >= measure.at_least) @ self.ends
        return (target + np.minimum(self.totals - target, 0) / (1 - measure.alpha)) @ self.ends

    def _solve(self, risk, floor, target, enough):
        """Beside each chance is a switch. Given what is `enough`, each node has one switched on."""
        objective, bounded = (self._linear(x, target) for x in (risk, floor.measure))
        n, start = len(objective), np.eye(len(self.balance))[0]
        constraints = [
            LinearConstraint(np.pad(self.balance, ((0, 0), (0, n))), start, start),
            LinearConstraint(
                np.pad([bounded, objective], ((0, 0), (0, n))), [floor.at_least, enough]
            ),
            LinearConstraint(np.hstack([np.eye(n), -np.eye(n)]), ub=0),
            LinearConstraint(np.pad(self.outflow, ((0, 0), (n, 0))), ub=1),
        ]
        found = milp(
            -np.pad(objective, (0, n)),
            constraints=constraints,
            integrality=np.repeat([0, enough > -np.inf], n),
            bounds=Bounds(0, 1),
            options={"mip_rel_gap": 1},
        )
        return -np.inf if found.x is None else -found.fun
