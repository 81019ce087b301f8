"""The `jaxqp` command."""
