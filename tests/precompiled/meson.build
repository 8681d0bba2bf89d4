# As base/precompiled, with Google Test, for the targets that have `test_options`.
if cxx.get_id() == 'gcc'
  header = static_library('header', 'precompiled.cc', cpp_args: as_header, build_by_default: false,
    include_directories: root, dependencies: [fmt, threads, gtest], override_options: test_options)
  gtest += declare_dependency(
    compile_args: ['-include', meson.current_build_dir() / 'precompiled'],
    sources: custom_target(input: header.extract_all_objects(recursive: false),
                           output: 'precompiled.gch', command: link_header))
endif
