unit_tests += {}

executable('player', 'programs/player.c', dependencies: runtime)
executable('subscriber', 'programs/subscriber.c', dependencies: runtime)
shared_module('skewed-clock', 'programs/skewed_clock.c', override_options: ['b_sanitize=none'])
