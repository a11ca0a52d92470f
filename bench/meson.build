probe_lib = static_library('probe', files('probes/probe.c', 'probes/offer.c'), dependencies: engine)
probe = declare_dependency(link_with: probe_lib, dependencies: engine)

executable('floor', files('probes/floor.c', 'probes/bare.c'), dependencies: probe)
executable('relay', files('probes/relay.c'), dependencies: probe)
executable('direct-http', files('probes/direct-http.c'), dependencies: [probe, http])
executable('counters', files('probes/counters.c'), dependencies: [probe, runtime])
executable('rates', files('log/rates.c'), dependencies: [probe, log])

foreach name : ['caller', 'host', 'noisy', 'values', 'witness']
  executable(name, files('probes/' + name + '.c', 'probes/echo.c'), dependencies: [probe, runtime])
endforeach

subdir('micro')
subdir('shipping')

# Only the suites `kafka`, `topic` and `profile` need it, and they install librdkafka.
rdkafka = dependency('rdkafka', required: false)
if rdkafka.found()
  executable('kafka', files('probes/kafka.c'), dependencies: [probe, rdkafka])
endif
