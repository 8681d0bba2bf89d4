project('quicedge', 'cpp',
  version: '0.1.0',
  meson_version: '>=1.1',
  default_options: ['cpp_std=c++20', 'optimization=2', 'debug=false', 'warning_level=2',
                    'werror=true', 'b_pie=true', 'b_staticpic=false'])

cxx = meson.get_compiler('cpp')
fs = import('fs')
hardening = ['-fstack-protector-strong']
# The sanitizers have checks of their own for these calls, which the fortified ones would go round.
if get_option('b_sanitize') == 'none' and get_option('optimization') != '0'
  hardening += ['-U_FORTIFY_SOURCE', '-D_FORTIFY_SOURCE=2', '-fstack-clash-protection']
endif
add_project_arguments(hardening, '-Wshadow', '-Wno-missing-field-initializers',
                      '-D_GLIBCXX_ASSERTIONS=1', language: 'cpp')
add_project_link_arguments('-Wl,-z,relro,-z,now', language: 'cpp')
root = include_directories('.')
sysroot = meson.get_external_property('sys_root', '')  # of a cross build

# For the code that workers run. The rest is compiled once for both stages of a release build.
profile_folder = meson.project_build_root() / 'profile'
tuning = {
  'off': declare_dependency(),
  'generate': declare_dependency(compile_args: '-fprofile-generate=' + profile_folder,
                                 link_args: '-fprofile-generate'),
  # What the training did not run, such as another CPU's SIMD code, is still optimised for speed.
  'use': declare_dependency(
    compile_args: ['-fprofile-use=' + profile_folder, '-fprofile-partial-training',
                   '-fprofile-correction', '-Wno-missing-profile', '-Wno-error', '-flto'],
    # Across files, g++ 12 warns of copies that the callers' checks rule out.
    link_args: ['-flto=auto', '-Wno-stringop-overread', '-Wno-stringop-overflow']),
}[get_option('profile')]

threads = dependency('threads')
fmt = dependency('fmt', include_type: 'system')
spdlog = dependency('spdlog', include_type: 'system')

# Each folder may use only those before it.
subdir('base')
subdir('wire')
subdir('crypto')
subdir('negotiation')
subdir('balancer')
subdir('dataplane')
subdir('engine')
subdir('http')
subdir('proxy')
subdir('passthrough')
subdir('edge')
subdir('app')

quicedge = executable('quicedge', 'app/main.cc',
  dependencies: [app, precompiled, dependency('CLI11', include_type: 'system')],
  build_rpath: tls_rpath, install_rpath: tls_rpath, install: true)

if get_option('tests')
  subdir('tests')
  subdir('bench')
elif get_option('profile') != 'off'
  subdir('bench/load')  # for the training
endif
