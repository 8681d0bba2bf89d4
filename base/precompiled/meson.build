# Meson's own cpp_pch would compile the header again for each library, which costs as much as it
# saves. So it is compiled once, as if it were a source, and the "object" gets the name that g++
# looks for. A target that has `precompiled` among its dependencies must have the default flags.
as_header = ['-x', 'c++-header']
link_header = ['ln', '-f', '@INPUT@', '@OUTPUT@']
precompiled = declare_dependency()
if cxx.get_id() == 'gcc'
  header = static_library('header', 'precompiled.cc', cpp_args: as_header, build_by_default: false,
    include_directories: root, dependencies: [fmt, threads])
  precompiled = declare_dependency(
    compile_args: ['-include', meson.current_build_dir() / 'precompiled'],
    sources: custom_target(input: header.extract_all_objects(recursive: false),
                           output: 'precompiled.gch', command: link_header))
endif
