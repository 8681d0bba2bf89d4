negotiation = declare_dependency(dependencies: crypto)
