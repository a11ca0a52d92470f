foreach name : ['kv', 'wal']
  executable(name, name + '.c', dependencies: log)
endforeach

foreach name : ['accumulator', 'call', 'counter', 'latch', 'reentrancy']
  executable(name, name + '.c', dependencies: runtime)
endforeach
