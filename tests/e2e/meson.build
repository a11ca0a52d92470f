unit_tests += {}

executable('player', 'programs/player.c', 'programs/script.c', dependencies: runtime)
executable('subscriber', 'programs/subscriber.c', dependencies: runtime)
executable('bank', 'programs/bank.c', dependencies: runtime)
executable('blocker', 'programs/blocker.c', dependencies: runtime)
executable('mover', 'programs/mover.c', dependencies: runtime)
shared_module('skewed-clock', 'programs/skewed_clock.c', override_options: ['b_sanitize=none'])

# Every object of the member's core goes in, so the link fails if any of them needs a node's code.
executable('bare-member', 'programs/bare_member.c',
  link_whole: [member_lib, log_client_lib],
  dependencies: member_needs,
)
