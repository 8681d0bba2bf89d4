balancer = declare_dependency(dependencies: negotiation)
