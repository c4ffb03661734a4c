"""The products themselves, natively and in portable JAX."""
