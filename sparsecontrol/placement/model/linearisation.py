"""The equation linearised along a trajectory: the response to a load, and its transpose.

A steady equation is a single step. What is *observed* at a step is this rank's free values of the
state, followed by the functionals of the constraints, which count on rank 0 alone.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from sparsecontrol.linalg.collective import allreduce
from sparsecontrol.linalg.matrices import product, transposed_product
from sparsecontrol.linalg.ranks import private_comm
from sparsecontrol.linalg.space import Array, Mat, Vec, filled
from sparsecontrol.pde.forms.dofs import Dofs
from sparsecontrol.placement.model.channels import Channel
from sparsecontrol.placement.model.sources import Source
from sparsecontrol.placement.model.tracking import Metric

type Loads = list[tuple[Source, Array]]  # each with its strengths by step and component


@dataclass(frozen=True, eq=False)
class Step:
    """The derivatives of one step. Steps that agree hold the same objects.

    Attributes:
        solve: Takes b, and ``transpose``, to the solution with the step's Jacobian.
        jacobian: That matrix, if the equation is linear.
        previous: The derivative of the residual by the previous state, if there is one.
        channels: Its derivative by the density in each channel.
        metrics: The second derivatives of the cost, each with its factor.
        functionals: The derivatives of each constraint by the state and by the control.
    """

    solve: Callable[..., Vec]
    jacobian: Mat
    previous: Mat | None
    channels: Mapping[Channel, Mat]
    metrics: list[tuple[Metric, float]]
    functionals: list[tuple[Vec, Vec]]

    def dynamics(self) -> tuple[int, ...]:
        """What is equal for two steps that pass a load on alike."""
        return tuple(map(id, (self.solve, self.previous, *self.channels.values())))

    def identity(self) -> tuple[object, ...]:
        """What is equal for two steps that are alike in everything."""
        vectors = [id(vector) for pair in self.functionals for vector in pair]
        return self.dynamics(), [(id(metric), factor) for metric, factor in self.metrics], vectors


def load_of(channels: Mapping[Channel, Mat], devices: Iterable[tuple[Source, Array]]) -> Vec | None:
    """What devices with these strengths add to the residual, or None if it is nothing."""
    densities: dict[Channel, Vec] = {}
    for source, strength in devices:
        if strength.any():
            if source.channel not in densities:
                densities[source.channel] = source.channel.dofs.vector()
            values = densities[source.channel].array.reshape(-1, source.directions.shape[1])
            source.density.add_to(values, strength @ source.directions)
    loads = [product(channels[channel], density) for channel, density in densities.items()]
    return sum(loads[1:], loads[0]) if loads else None


class Linearisation:
    """The steps of one case. All methods are collective.

    Args:
        steps: The steps.
        states: The free values of the state.
        pause: Called before each PDE solve. It may raise to end the work.
        missing: For a coarse model, the cost's curvature in a device's own peak, which it lacks.

    Attributes:
        size: How many free values this rank has.
        invariant: Whether a later load has the same response, only later.
        metrics: Each metric with its factor at every step.
    """

    def __init__(
        self, steps: list[Step], states: Dofs, pause: Callable[[], None], missing: float = 0.0
    ) -> None:
        self.steps, self.states, self.pause, self.missing = steps, states, pause, missing
        self.comm, self.size = private_comm(states.comm), len(states.indices)
        self.width = self.size + len(steps[0].functionals)
        self.invariant = len({step.dynamics() for step in steps}) == 1
        self.metrics: dict[Metric, Array] = {}
        for k, step in enumerate(steps):
            for metric, factor in step.metrics:
                self.metrics.setdefault(metric, np.zeros(len(steps)))[k] += factor

    def equals(self, other: "Linearisation") -> bool:
        """Whether both have the same responses and the same metrics."""
        return [s.identity() for s in self.steps] == [s.identity() for s in other.steps]

    def march(self, loads: Iterable[Vec | None]) -> Iterator[Array]:
        """The change of the state at each step, for a load at each."""
        state = None
        for step, load in zip(self.steps, loads, strict=True):
            if state is not None:
                carried = product(step.previous, state)
                load = carried if load is None else carried + load
            if load is not None:
                self.pause()
                state = step.solve(-load)
            yield np.zeros(self.size) if state is None else state.array_r.copy()

    def loads(self, devices: Loads) -> Iterator[Vec | None]:
        """The load of these devices at each step."""
        for k, step in enumerate(self.steps):
            yield load_of(step.channels, ((source, rows[k]) for source, rows in devices))

    def response(self, devices: Loads) -> Array:
        """What these devices add to all that is observed."""
        return self.observe(np.array([*self.march(self.loads(devices))]), devices)

    def direct_effect(self, source: Source) -> Array:
        """What unit strengths add to the functionals through the control, by step and number."""
        components = source.directions.shape[1]
        parts = [
            source.control.dot(by_control.array_r.reshape(-1, components))
            for step in self.steps
            for _, by_control in step.functionals
        ]
        totals = allreduce(self.comm, np.reshape(parts, (len(self.steps), -1, components)))
        return totals @ source.directions.T

    def functionals(self, step: int, states: Array) -> Array:
        """What rows of free values add to the functionals at a step."""
        rows = [by_state.array_r for by_state, _ in self.steps[step].functionals]
        return allreduce(self.comm, states @ np.reshape(rows, (len(rows), self.size)).T)

    def observe(self, states: Array, devices: Loads) -> Array:
        """The change of all that is observed, from that of the states and from the devices."""
        if self.width == self.size:
            return states
        values = np.array([self.functionals(k, state) for k, state in enumerate(states)])
        for source, strengths in devices:
            values += np.einsum("kfa,ka->kf", self.direct_effect(source), strengths)
        return np.hstack([states, values * (self.comm.rank == 0)])

    def weigh(self, changes: Array) -> Array:
        """The cost's second derivative times a change of what is observed."""
        result = np.zeros_like(changes)
        for metric, factors in self.metrics.items():
            used = np.flatnonzero(factors)
            images = metric.apply(changes[used, : self.size])
            result[used, : self.size] += factors[used, None] * images
        return result

    def uniform_cost(self) -> float:
        """The cost of an error of 1 everywhere, with nothing ignored."""
        return sum(
            0.5 * factors.sum() * abs(product(metric.matrix, metric.whole.vector(1.0)).sum())
            for metric, factors in self.metrics.items()
        )

    def adjoint(self, derivatives: Array) -> "Adjoint":
        """The adjoint of a function with these derivatives by what is observed."""
        factors = allreduce(self.comm, derivatives[:, self.size :])
        like, adjoints = self.states.vector(), list[Vec]()
        for k in reversed(range(len(self.steps))):
            load = filled(like, derivatives[k, : self.size])
            for factor, (by_state, _) in zip(factors[k], self.steps[k].functionals, strict=True):
                load.axpy(factor, by_state)
            if adjoints:
                load -= transposed_product(self.steps[k + 1].previous, adjoints[-1])
            self.pause()
            adjoints.append(self.steps[k].solve(load, transpose=True) if load.norm() else load)
        return Adjoint(self, adjoints[::-1], factors)


class Adjoint:
    """The derivatives of a function of what is observed, by densities and by strengths.

    Attributes:
        states: The adjoint state at each step.
    """

    def __init__(self, linearisation: Linearisation, states: list[Vec], factors: Array) -> None:
        self._linearisation, self.states, self._factors = linearisation, states, factors
        self._known: dict[Channel, Array] = {}

    def by_density(self, channel: Channel) -> Array:
        """Through the state, by step, node and component. Collective."""
        if channel not in self._known:
            rows = [
                -transposed_product(step.channels[channel], adjoint).array_r
                for step, adjoint in zip(self._linearisation.steps, self.states, strict=True)
            ]
            shape = len(rows), len(channel.nodes), channel.dofs.block
            self._known[channel] = np.reshape(rows, shape)
        return self._known[channel]

    def by_control(self, channel: Channel) -> Array | float:
        """Through the functionals' own terms in the control, whose nodes the channel has."""
        if not self._factors.any():
            return 0.0
        steps = self._linearisation.steps
        rows = [[by_control.array_r for _, by_control in step.functionals] for step in steps]
        shape = *self._factors.shape, len(channel.nodes), channel.dofs.block
        return np.einsum("kf,kfnc->knc", self._factors, np.reshape(rows, shape))

    def by_strength(self, source: Source) -> Array:
        """By step and component. Collective."""
        linearisation = self._linearisation
        totals = allreduce(linearisation.comm, source.density.dot(self.by_density(source.channel)))
        gradient = totals @ source.directions.T
        if self._factors.any():
            gradient += np.einsum("kf,kfa->ka", self._factors, linearisation.direct_effect(source))
        return gradient
