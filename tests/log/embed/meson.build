foreach name : ['library', 'polling']
  unit_tests += {'embed-' + name: {'sources': files(name + '.c'), 'needs': [log]}}
endforeach
