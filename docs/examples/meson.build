foreach name : ['kv', 'wal']
  executable(name, name + '.c', dependencies: log)
endforeach
