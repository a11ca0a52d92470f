shipping_needs = [runtime, dependency('jansson')]

executable('shipping-server',
  files(
    'actors/anomaly_router.c',
    'actors/containers.c',
    'actors/depot.c',
    'actors/depot_manager.c',
    'actors/fleet.c',
    'actors/main.c',
    'actors/order.c',
    'actors/order_manager.c',
    'actors/schedule_manager.c',
    'actors/step.c',
    'actors/voyage.c',
    'actors/web_api.c',
  ),
  dependencies: shipping_needs,
)

executable('shipping-simulators',
  files(
    'simulators/anomalies.c',
    'simulators/commands.c',
    'simulators/main.c',
    'simulators/orders.c',
    'simulators/ships.c',
    'simulators/world.c',
  ),
  dependencies: shipping_needs,
)
