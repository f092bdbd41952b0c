"""The loop in gateware. Its configuration and its program can be imported without Amaranth."""
