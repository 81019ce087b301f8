"""Adapters for other packages. Each imports its package, so none is loaded with jaxqp."""
