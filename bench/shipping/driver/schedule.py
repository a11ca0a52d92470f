"""The schedule, worked out from the routes alone and not by the application's code."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from shipping.driver.records import Json

DAYS_IN_PORT = 2


@dataclass(frozen=True)
class Voyage:
    ship: str
    origin: str
    destination: str
    sail: int
    days: int
    capacity: int

    @property
    def id(self) -> str:
        return f"{self.ship}-{self.sail}"

    def stage(self, today: int) -> str:
        if today <= self.sail:
            return "in port"
        return "at sea" if today < self.sail + self.days else "arrived"


def voyages(routes: Sequence[Json], last_day: int) -> Iterator[Voyage]:
    for number, route in enumerate(routes):
        here, there = route["ports"]
        for sail in range(2 * number, last_day + 1, route["days"] + DAYS_IN_PORT):
            yield Voyage(route["ship"], here, there, sail, route["days"], route["capacity"])
            here, there = there, here


def next_voyage(routes: Sequence[Json], ship: int, day: int) -> str:
    """The id of the ship's first voyage that sails on `day` or later."""
    period = routes[ship]["days"] + DAYS_IN_PORT
    return f"{routes[ship]['ship']}-{max(day + (2 * ship - day) % period, 2 * ship)}"


def inventory(routes: Sequence[Json]) -> int:
    """Each route gives both its ports twice its ship's capacity."""
    return sum(4 * int(route["capacity"]) for route in routes)
