proxy_sources = files()
proxy_dependencies = []
