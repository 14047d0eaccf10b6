"""The papers' algorithms as plain Python loops. They share with the package only where each random number lies."""

import math

import numpy as np


def philox(key, a, b):
    for _ in range(10):
        product = a * 0xD256D193
        a, b, key = (product >> 32) ^ b ^ key, product % 2**32, (key + 0x9E3779B9) % 2**32
    return a, b


class Dice:
    """Stage 0 is the start, 1 the move, and 2 onwards the parts."""

    def __init__(self, seed):
        self.key, self.iteration = philox(0, seed, 0), 0

    def words(self, stage, draw, element):
        return philox(self.iteration, (self.key[0] + element) % 2**32, self.key[1] ^ (256 * stage + draw))

    def uniform(self, stage, draw, element=0):
        high, low = self.words(stage, draw, element)
        return ((high >> 6) * 2**26 + (low >> 6) + 0.5) / 2**52

    def cut(self, stage, draw, element):
        """Return u, whether the sign is negative, φ and a spare uniform."""
        high, low = self.words(stage, draw, element)
        spare = low % 2**12 * 2**8 + high % 2**8
        return ((high >> 9) + 0.5) / 2**23, bool(high & 256), ((low >> 12) + 0.5) / 2**20, (spare + 0.5) / 2**20


class Swarm:
    """QPSO. A variant overrides `mean_best`, `leader`, `after_move` or `after_iteration`."""

    alpha_start, alpha_end, phi, sign, order, boundary = 1.0, 0.5, "coordinate", "coordinate", 1, "midpoint"

    def __init__(self, fun, lower, upper, size, dim, iterations, seed, **options):
        vars(self).update(options, fun=fun, lower=lower, upper=upper, size=size, dim=dim, iterations=iterations)
        self.order = {"sequential": 1, "synchronous": size}.get(self.order, self.order)
        self.dice, self.width, self.nfev = Dice(seed), upper - lower, 0
        self.x = np.array(
            [[lower + self.width * self.dice.uniform(0, 0, i * dim + d) for d in range(dim)] for i in range(size)]
        )
        self.fx = [self.evaluate(x) for x in self.x]
        self.p, self.fp, self.v = self.x.copy(), list(self.fx), np.zeros((size, dim))
        self.refresh()

    def evaluate(self, x):
        self.nfev += 1
        return self.fun(x)

    def refresh(self):
        self.g, self.fg = self.p[np.argmin(self.fp)].copy(), min(self.fp)

    def offer(self, i, x, value):
        if value < self.fp[i]:
            self.p[i], self.fp[i] = x, value

    def falling(self, start, end):
        return (self.iterations - self.dice.iteration) / self.iterations * (start - end) + end

    def step(self):
        self.dice.iteration += 1
        centre = self.mean_best()
        for i in range(self.size):
            leader = self.leader()
            for d in range(self.dim):
                self.x[i, d] = self.confine(self.move(i, d, leader, centre), i, d)
            self.fx[i] = self.evaluate(self.x[i])
            self.offer(i, self.x[i], self.fx[i])
            self.after_move(i)
            if (i + 1) % self.order == 0 or i + 1 == self.size:
                self.refresh()
        self.after_iteration()
        self.refresh()

    def move(self, i, d, leader, centre):
        u, negative, phi, _ = self.dice.cut(1, 0, i * self.dim + d)
        first = self.dice.cut(1, 0, i * self.dim)
        negative, phi = first[1] if self.sign == "particle" else negative, first[2] if self.phi == "particle" else phi
        if self.phi == "ratio":  # solves P(r1 / (r1 + r2) <= t) = phi
            phi = 2 * phi / (1 + 2 * phi) if phi < 0.5 else 1 / (3 - 2 * phi)
        attractor = phi * self.p[i, d] + (1 - phi) * leader[d]
        jump = self.falling(self.alpha_start, self.alpha_end) * abs(centre[d] - self.x[i, d]) * math.log(1 / u)
        return attractor - jump if negative else attractor + jump

    def confine(self, x, i, d):
        while self.boundary != "none" and not self.lower <= x <= self.upper:
            wall = self.lower if x < self.lower else self.upper
            redrawn = self.lower + self.width * self.dice.cut(1, 0, i * self.dim + d)[3]
            x = {"clip": wall, "redraw": redrawn, "reflect": 2 * wall - x, "midpoint": (self.p[i, d] + wall) / 2}[
                self.boundary
            ]
        return x

    def mean_best(self):
        return sum(self.p) / self.size

    def leader(self):
        return self.g

    def after_move(self, i):
        pass

    def after_iteration(self):
        pass

    def try_against_the_worst(self, x):
        x = np.clip(x, self.lower, self.upper)
        self.offer(int(np.argmax(self.fp)), x, self.evaluate(x))


class Pso(Swarm):
    def velocity(self, v, own, social):
        return self.falling(0.9, 0.4) * v + 2 * own + 2 * social

    def move(self, i, d, leader, centre):
        r1, _, r2, _ = self.dice.cut(1, 0, i * self.dim + d)
        v = self.velocity(self.v[i, d], r1 * (self.p[i, d] - self.x[i, d]), r2 * (leader[d] - self.x[i, d]))
        self.v[i, d] = min(max(v, -self.width / 2), self.width / 2)
        return self.x[i, d] + self.v[i, d]


class Constriction(Pso):
    def velocity(self, v, own, social):
        return 0.7298437881283576 * (v + 2.05 * own + 2.05 * social)


class RandomWeights(Swarm):
    def mean_best(self):
        r = [self.dice.uniform(2, 0, i) for i in range(self.size)]
        return sum(weight * p for weight, p in zip(r, self.p, strict=True)) / sum(r)


class RankedWeights(Swarm):
    best_gets_most = False

    def mean_best(self):
        order = sorted(range(self.size), key=lambda i: self.fp[i], reverse=self.best_gets_most)
        ascending = np.cumsum([-math.log(self.dice.cut(2, 0, i)[0]) for i in order])
        return sum(weight * self.p[i] for weight, i in zip(ascending, order, strict=True)) / sum(ascending)


class RankedTheOtherWay(RankedWeights):
    best_gets_most = True


class Diversity(Swarm):
    alpha_start, redraw = 0.8, "coordinate"

    def mean_best(self):
        centre = super().mean_best()
        if sum(math.dist(p, centre) for p in self.p) / (self.size * self.width * math.sqrt(self.dim)) < self.d_low:
            for d in range(self.dim) if self.redraw == "all" else [int(self.dice.uniform(2, 1) * self.dim)]:
                centre[d] = self.lower + self.width * self.dice.uniform(2, 0, d)
        return centre


class Chaos(Swarm):
    offset_scale, offset_sign, mutant, mutant_range = 5e-5, "both", "competes", "box"

    def after_move(self, i):
        if self.dice.uniform(2, 0, i) < 0.3:
            r, start = np.array([self.dice.uniform(2, 1, i * self.dim + d) for d in range(self.dim)]), self.x[i].copy()
            for _ in range(4):
                x = start + self.offset_scale * self.width * (r if self.offset_sign == "positive" else 2 * r - 1)
                x, r = np.clip(x, self.lower, self.upper), 4 * r * (1 - r)
                if (value := self.evaluate(x)) < self.fx[i]:
                    self.x[i], self.fx[i] = x, value
            self.offer(i, self.x[i], self.fx[i])
        r_d, _, r_m, r_v = self.dice.cut(3, 0, i)
        if r_m < 0.3:
            x = self.x[i].copy()
            x[int(r_d * self.dim)] = min(
                r_v * self.width + (self.lower if self.mutant_range == "box" else 0), self.upper
            )
            self.offer(i, x, self.evaluate(x))
            if self.mutant == "replaces":
                self.x[i] = x


class Quadratic(Swarm):
    interpolate = "personal_best"

    def after_iteration(self):
        points, values = (self.x, self.fx) if self.interpolate == "position" else (self.p, self.fp)
        left = list(range(self.size))
        chosen = [left.pop(int(np.argmin(values)))]
        chosen += [left.pop(int(self.dice.uniform(2, draw) * len(left))) for draw in (0, 1)]
        (a, b, c), (fa, fb, fc) = points[chosen], [values[i] for i in chosen]
        above = (b**2 - c**2) * fa + (c**2 - a**2) * fb + (a**2 - b**2) * fc
        self.try_against_the_worst(above / ((b - c) * fa + (c - a) * fb + (a - b) * fc) / 2)


class Linear(Swarm):
    def after_iteration(self):
        sample = sorted(range(self.size), key=lambda i: -self.dice.cut(2, 0, i)[0])[: self.dim + 1]
        best, *others = sorted(sample, key=lambda i: self.fp[i])
        g = np.linalg.solve([self.p[i] - self.p[best] for i in others], [self.fp[i] - self.fp[best] for i in others])
        radius = max(min(abs(self.p[others[-1]] - self.p[best])), 1e-3)
        self.try_against_the_worst(self.p[best] - radius * g / np.linalg.norm(g))


class MutatedGlobalBest(Swarm):
    mutation_scale, cooling = 0.02, 1

    def noise(self):
        scale = self.mutation_scale * self.width * self.cooling ** (self.dice.iteration / self.iterations)
        cauchy = [math.tan(math.pi * (self.dice.uniform(2, 1, d) - 0.5)) for d in range(self.dim)]
        return np.array([scale * cauchy[d] * (self.dice.uniform(2, 0, d) < self.p_mutation) for d in range(self.dim)])

    def leader(self):
        return self.g + self.noise()


class MutatedMeanBest(MutatedGlobalBest):
    leader = Swarm.leader

    def mean_best(self):
        return super().mean_best() + self.noise()
