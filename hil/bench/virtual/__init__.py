"""The virtual bench: emulated instruments on loopback, with the model or the gateware as the board."""
