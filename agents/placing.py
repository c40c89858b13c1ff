"""A population of one, at the substation."""

from typing import Self

from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.population import Population, S, World


class SoleAgent(Population[S]):
    def __init__(self, name: str, settings: S, world: World) -> None:
        super().__init__(name, settings, world)
        if others := world.of_kind(type(self)):
            raise InputError(f"'{others[0].name}' is already the {self.member.kind}. Keep one.")
        self.enrol(world.environment.grid.substations.bus.to_numpy(int)[:1].copy(), [name])

    def move_to(self, bus: int) -> None:
        self.bus[:] = self.world.agent_buses[self.numbers] = bus

    @classmethod
    def of(cls, world: World) -> Self:
        """The one that the scenario names, or else a new one, named after its kind."""
        if existing := world.of_kind(cls):
            return existing[0]
        kind = cls.member.kind
        return cls(kind, cls.settings_class.model_validate({"kind": kind}), world)  # type: ignore[arg-type]
