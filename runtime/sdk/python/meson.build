# The module `_keel`. It is left out if Python's headers are missing. Those of any version from 3.10
# give the same module, which takes its symbols from whichever interpreter loads it.
python_headers = dependency('python3', version: '>=3.10', method: 'pkg-config',
                            include_type: 'system', required: get_option('tests'))
if not python_headers.found()
  subdir_done()
endif

python_module = shared_module('_keel', 'encode.c', 'module.c',
  name_prefix: '',
  name_suffix: 'abi3.so',
  c_args: '-DPy_LIMITED_API=0x030A0000',
  dependencies: [extension, python_headers.partial_dependency(compile_args: true)],
)
alias_target('python-sdk', python_module, extension_notices)
