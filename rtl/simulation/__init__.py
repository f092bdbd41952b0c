"""Running the gateware: in Amaranth's simulator, compiled, as a netlist, or from its bitstream."""
