"""The inputs and outputs of electronic-structure codes, for one calculation at a fixed geometry."""
