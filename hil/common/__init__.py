"""What the other packages share: text and TOML files, units, array types and short reprs."""
