"""The formats of network files. Each reader fills a `Case`, from which `read_network` builds the arrays."""
