"""A bidder that learns, from day to day, what price to ask for a generator's output."""


class Learner:
    """For each hour of the day it tries every mark-up once, and then mostly takes the best.

    Its reward is its profit: its income, less its output at the cost in the scenario's offer.
    """

    def __init__(self, markups=(0.0, 0.5, 1.0, 2.0, 4.0), exploration=0.05):
        self.markups, self.exploration = markups, exploration
        self.profits = {}  # by hour, then by mark-up

    def offer(self, generator, now, usual):
        ((quantity_kw, self.cost_per_mwh),) = usual
        if now.time.minute == 0 or now.round == 0:
            self.markup = self.choose(self.profits.setdefault(now.time.hour, {}), generator.rng)
        return [(quantity_kw, self.cost_per_mwh * (1 + self.markup))]

    def choose(self, tried, rng):
        if untried := [markup for markup in self.markups if markup not in tried]:
            return untried[0]
        if rng.random() < self.exploration:
            return rng.choice(self.markups)
        return max(tried, key=lambda markup: sum(tried[markup]) / len(tried[markup]))

    def observe(self, generator, now, amount):
        profit = amount - generator.output_kw * now.hours * self.cost_per_mwh / 1000
        self.profits[now.time.hour].setdefault(self.markup, []).append(profit)
