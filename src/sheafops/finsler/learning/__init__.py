"""The Finslerian network and its training."""
