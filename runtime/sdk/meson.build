subdir('binding')
subdir('kit')

# What an interpreter's extension links. It needs no library but the C library at run time, and
# exports none of those inside it: Node has an OpenSSL of its own, of another version.
# Without the static libraries, the SDKs are left out.
extension_objects = []
foreach lib : [engine_lib, net_lib, http_lib, kafka_lib, log_client_lib, log_lib, member_lib,
               runtime_lib, sidecar_lib, binding_lib, kit_lib]
  extension_objects += lib.extract_all_objects(recursive: false)
endforeach
extension_needs = [dependency('threads')]
static_libraries = ['ssl', 'crypto', 'uring', 'xxhash', 'inih', 'hiredis', 'z', 'lz4', 'zstd', 'snappy', 'stdc++']
foreach name : static_libraries
  extension_needs += cc.find_library(name, static: true, required: get_option('tests'), disabler: true)
endforeach
extension = declare_dependency(
  link_with: static_library('extension', objects: extension_objects),
  link_args: ['-Wl,--exclude-libs,ALL', '-Wl,-z,nodelete', '-static-libgcc'],
  include_directories: root,
  dependencies: extension_needs,
)

# Both packages carry it.
extension_notices = custom_target('notices',
  output: 'THIRD-PARTY-NOTICES',
  command: [find_program('../../tools/packaging/notices.sh'), static_libraries, 'gcc', '--', cc.cmd_array()],
  capture: true,
)

subdir('python')
subdir('node')
