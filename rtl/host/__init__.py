"""How a host reaches the core: the register map, the bus and the UART."""
