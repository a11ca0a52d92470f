log_sources += files(
  'eager.c',
  'election.c',
  'follower.c',
  'invariants.c',
  'leader.c',
  'membership.c',
  'message.c',
  'nodes.c',
  'progress.c',
  'raft.c',
  'term_map.c',
)
