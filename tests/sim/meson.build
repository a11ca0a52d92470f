sim_world_lib = static_library('sim-world',
  files(
    'world/content.c',
    'world/disk.c',
    'world/files.c',
    'world/network.c',
    'world/volume.c',
    'world/world.c',
  ),
  c_args: get_option('fuzz') ? ['-fno-sanitize=fuzzer-no-link'] : [], # Its edges are no news.
  dependencies: engine,
)
sim_world = declare_dependency(link_with: sim_world_lib, dependencies: engine)

sim_checker_lib = static_library('sim-checker',
  files(
    'checker/audit.c',
    'checker/cells.c',
    'checker/compaction.c',
    'checker/examiner.c',
    'checker/facts.c',
    'checker/judge.c',
    'checker/judge_starts.c',
    'checker/judge_state.c',
    'checker/notary.c',
    'checker/oracle.c',
    'checker/partitions.c',
    'checker/schedules.c',
    'checker/subscriptions.c',
  ),
  dependencies: engine,
)
sim_checker = declare_dependency(link_with: sim_checker_lib, dependencies: engine)

sim_campaign_needs = [runtime, sim_world, sim_checker, kafka_samples]
sim_campaign_lib = static_library('sim-campaign',
  files(
    'campaign/account_methods.c',
    'campaign/accounts.c',
    'campaign/budgets.c',
    'campaign/compacted.c',
    'campaign/damage.c',
    'campaign/disasters.c',
    'campaign/failures.c',
    'campaign/hosts.c',
    'campaign/snapshots.c',
    'campaign/listeners.c',
    'campaign/messages.c',
    'campaign/moves.c',
    'campaign/nemesis.c',
    'campaign/observer.c',
    'campaign/outages.c',
    'campaign/plan.c',
    'campaign/program.c',
    'campaign/publishers.c',
    'campaign/questions.c',
    'campaign/readers.c',
    'campaign/servers.c',
    'campaign/stocks.c',
    'campaign/transactors.c',
    'campaign/trial.c',
    'campaign/upgrades.c',
    'campaign/witness.c',
    'campaign/workloads.c',
  ),
  dependencies: sim_campaign_needs,
)
sim_campaign = declare_dependency(link_with: sim_campaign_lib, dependencies: sim_campaign_needs)
executable('keel-sim', files('campaign/main.c'), dependencies: sim_campaign)

unit_tests += {
  'sim-world': {'sources': files('test_world.c'), 'needs': [sim_world]},
  'sim-checker': {
    'sources': files('test_checker.c', 'examiner_histories.c', 'oracle_histories.c'),
    'needs': [sim_checker],
  },
  'sim-notary': {'sources': files('test_notary.c'), 'needs': [sim_checker]},
  'sim-campaign': {'sources': files('test_campaign.c'), 'needs': [sim_campaign]},
}
test('mutants-apply', find_program('python3'),
  args: ['-B', '-m', 'soaking.patches'],
  env: {'PYTHONPATH': meson.project_source_root() / 'tools'},
)
