"""All that rests on JAX's private or experimental interfaces, or on the text of XLA's programs.

A new version of JAX is most likely to break these. `tests/jax_interfaces` has a test for each.
"""
