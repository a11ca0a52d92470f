# What each NAME.c needs. `tools/soak fuzz` links them with libFuzzer; tools/test, with driver.c.
fuzz_targets = {
  'batch': [log],
  'checkpoint': [log, sim_world],
  'flow': [flow_rig, cmocka],
  'http': [http],
  'ingress': [ingress],
  'kar': [sidecar],
  'kafka': [kafka_caller],
  'kafka_batch': [kafka_samples],
  'link': [net],
  'raft': [log],
  'segment': [log, sim_world],
  'topics': [kafka_samples, runtime],
  'wire': [town],
}

foreach name, needs : fuzz_targets
  if get_option('fuzz')
    executable('fuzz-' + name, name + '.c', dependencies: needs, link_args: '-fsanitize=fuzzer')
  else
    program = executable('fuzz-' + name, name + '.c', 'driver.c', dependencies: needs)
    test('fuzz-' + name, program, args: meson.current_source_dir() / 'inputs' / name, timeout: 300)
  endif
endforeach
