"""From a design file's terms to the integers of the core's configuration."""
