foreach name : ['kv', 'wal']
  executable(name, name + '.c', dependencies: log)
endforeach

foreach name : ['accumulator', 'call', 'latch', 'reentrancy']
  executable(name, name + '.c', dependencies: runtime)
endforeach
