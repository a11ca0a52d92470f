unit_tests += {}

executable('player', 'programs/player.c', dependencies: runtime)
