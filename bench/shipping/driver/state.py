"""The application's stored state, read while nothing moves."""

from dataclasses import dataclass

from harness import wait_for
from shipping.driver import schedule
from shipping.driver.deployment import Deployment
from shipping.driver.records import Json

MANAGERS = ("OrderManager", "ScheduleManager", "DepotManager", "AnomalyRouter")
MAPS = {"orders": "OrderManager", "tickets": "OrderManager", "counts": "DepotManager"}


@dataclass
class State:
    actors: dict[str, dict[str, Json]]  # By type and id: the plain entries of those that have any.
    maps: dict[str, Json]  # The managers' named maps.
    reminders: set[tuple[str, str]]  # Their actors' types, and their names.

    def manager(self, kind: str) -> Json:
        return self.actors[kind].get("main", {})


def settle(deployment: Deployment) -> None:
    """Stops the simulators at the end of a day, and waits until no message is pending."""
    deployment.simulators.command("rest")

    def at_rest() -> bool:
        deployment.revive()
        return not deployment.listing("requests", "list")

    wait_for(at_rest, "every request to finish")


def read_state(deployment: Deployment) -> State:
    """Leaves the simulators at rest."""
    settle(deployment)
    simulators, routes = deployment.simulators, deployment.routes
    for manager in ("DepotManager", "ScheduleManager"):
        simulators.call(manager, "main", "total")  # What its reminder would do in a moment.

    records = simulators.records
    orders = records.orders.values()
    actors = {(row["type"], row["id"]) for row in deployment.listing("actors") if row["keys"]}
    actors |= {(manager, "main") for manager in MANAGERS}
    actors |= {("Depot", port) for route in routes for port in route["ports"]}
    actors |= {("Voyage", voyage.id) for voyage in schedule.voyages(routes, records.today)}
    actors |= {("Voyage", order.voyage) for order in orders if order.acknowledged}
    actors |= {("Order", name) for order in orders for name in order.ids}

    places = [{"type": kind, "id": name} for kind, name in sorted(actors)]
    maps = [{"type": kind, "id": "main", "map": name} for name, kind in MAPS.items()]
    state = State(
        {kind: {} for kind in ("Order", "Voyage", "Depot", *MANAGERS)},
        dict(zip(MAPS, simulators.command("read", maps), strict=True)),
        {(row["type"], row["name"]) for row in deployment.listing("reminders")},
    )
    for place, entries in zip(places, simulators.command("read", places), strict=True):
        if entries:
            state.actors.setdefault(place["type"], {})[place["id"]] = entries
    return state
