/* The application's actors and services. */
#ifndef SHIPPING_NAMES_H
#define SHIPPING_NAMES_H

#include <keel/actor.h>

#define ORDER(id) keel_actor("Order", id)
#define VOYAGE(id) keel_actor("Voyage", id)
#define DEPOT(port) keel_actor("Depot", port)
#define ORDER_MANAGER keel_actor("OrderManager", "main")
#define SCHEDULE_MANAGER keel_actor("ScheduleManager", "main")
#define DEPOT_MANAGER keel_actor("DepotManager", "main")
#define ANOMALY_ROUTER keel_actor("AnomalyRouter", "main")
#define WEB_API keel_service("WebAPI")
#define SIMULATORS keel_service("Simulators")

enum { UNITS_PER_CONTAINER = 1000 };

#endif
