project('aceline', 'cpp',
  version: '0.1.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.0',
  default_options: ['cpp_std=c++20', 'optimization=2', 'debug=false', 'warning_level=2',
                    'default_library=static', 'b_staticpic=false',
                    # Each folder is one translation unit: it builds several times faster, and inlines across files.
                    'unity=on', 'unity_size=1000'])

add_project_arguments('-Wconversion', '-Wno-sign-conversion', '-Wshadow', '-Wnon-virtual-dtor',
                      '-Wno-missing-field-initializers', '-DALLOW_EXPERIMENTAL_API', language: 'cpp')

# These two passes read narrow stores back with wide loads, each of which then waits for every store before it.
add_project_arguments(meson.get_compiler('cpp').get_supported_arguments('-fno-tree-slp-vectorize', '-mno-stv'),
                      language: 'cpp')
if meson.get_compiler('cpp').get_id() == 'gcc'
  add_project_arguments('-Wno-subobject-linkage', language: 'cpp')  # it takes the files of a unity build for headers
endif
foreach sanitizer : ['address', 'thread']
  if get_option('b_sanitize').contains(sanitizer) and meson.get_compiler('cpp').get_id() == 'clang'
    add_project_arguments('-D__SANITIZE_@0@__'.format(sanitizer.to_upper()), language: 'cpp')  # as GCC does
  endif
endforeach

dpdk = dependency('libdpdk', version: '>=22.11', include_type: 'system')
fmt = dependency('fmt')
json = dependency('nlohmann_json')
sodium = dependency('libsodium')
spdlog = dependency('spdlog')
threads = dependency('threads')
yaml_cpp = dependency('yaml-cpp')

includes = include_directories('.', 'lib')
version_define = '-DACELINE_VERSION="@0@"'.format(meson.project_version())

# The layers, lowest first. A file may include only from its own folder and from those before it.
layers = [
  # The data plane
  'lib/base', 'lib/wire', 'lib/ecn', 'lib/cc', 'lib/packet', 'lib/tcp', 'lib/subscribers', 'lib/aqm',
  'lib/offload', 'lib/net', 'lib/service', 'lib/pipeline',
  # What runs an appliance
  'lib/capture', 'lib/config', 'lib/control', 'lib/runtime',
  # Ports
  'drivers/eal', 'drivers/pcap', 'drivers/kernel', 'drivers/ethdev', 'drivers/emulated',
  # The tools, after the two libraries that they share
  'app/load', 'app/report',
  'app/analyze', 'app/replay', 'app/probe', 'app/sim', 'app/bench', 'app/conform', 'app/top',
]

check_layers = find_program('scripts/check-layers')
layers_checked = custom_target('layers', output: 'layers.checked', depfile: 'layers.d', build_by_default: true,
  command: [check_layers, '--root', meson.project_source_root(), '--stamp', '@OUTPUT@', '--depfile', '@DEPFILE@',
            layers, 'app'])

foreach layer : layers
  subdir(layer)
endforeach
subdir('app')
subdir('config')
if get_option('tests')
  subdir('test')
endif
