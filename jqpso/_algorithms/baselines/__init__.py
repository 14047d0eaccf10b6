"""The methods that a new one is measured against. Each is a `Move`, in the same loop as the swarms."""
