# The npm package is this folder of the build directory. It is left out until `tools/install bench`
# has put Node and the TypeScript compiler in place.
node_modules = run_command('bash', '-c', 'source "$0" && printf %s "$NODE_PATH"',
  meson.project_source_root() / 'tools/common.sh', check: true).stdout()
node = find_program('node', required: get_option('tests'))
tsc = find_program(node_modules / '.bin/tsc', required: get_option('tests'))
if not node.found() or not tsc.found()
  subdir_done()
endif

node_headers = run_command(node, '-e',
  'process.stdout.write(path.join(process.execPath, "../../include/node"))', check: true).stdout()
node_addon = shared_module('keel', 'addon.c',
  name_prefix: '',
  name_suffix: 'node',
  include_directories: include_directories(node_headers, is_system: true),
  dependencies: extension,
)

node_layer = custom_target('typescript',
  output: 'index.js',
  command: [tsc, '--project', files('tsconfig.json'), '--typeRoots', node_modules / '@types',
            '--outDir', '@OUTDIR@', '--noEmitOnError'],
  depend_files: files(
    'src/actor.ts',
    'src/client.ts',
    'src/connection.ts',
    'src/errors.ts',
    'src/hosting.ts',
    'src/index.ts',
    'src/invocation.ts',
    'src/native.ts',
    'src/reference.ts',
    'src/requests.ts',
    'src/serve.ts',
    'src/state.ts',
    'src/testing.ts',
    'src/tracing.ts',
    'src/types.ts',
    'src/values.ts',
  ),
  build_by_default: true,
)

configure_file(input: 'package.json.in', output: 'package.json', configuration: {
  'version': meson.project_version(),
  'cpu': run_command(node, '-e', 'process.stdout.write(process.arch)', check: true).stdout(),
})
alias_target('node-sdk', node_addon, node_layer, extension_notices)
