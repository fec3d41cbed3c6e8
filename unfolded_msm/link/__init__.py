"""The signal model: PSK, margins, the DAC and channels."""
