"""What `jax.vmap` does to a solve: cache-sized chunks, on all cores."""
