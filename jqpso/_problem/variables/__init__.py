"""A user's variables: their bounds, kinds and containers, and the swarm's coordinates for them."""
