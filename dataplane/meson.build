dataplane = declare_dependency(dependencies: engine)
