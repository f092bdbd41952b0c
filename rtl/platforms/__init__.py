"""FPGA families and boards, and the way from the core to a bitstream."""
