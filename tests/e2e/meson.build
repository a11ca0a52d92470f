unit_tests += {}

executable('player', 'programs/player.c', dependencies: runtime)
executable('subscriber', 'programs/subscriber.c', dependencies: runtime)
