"""State, box, random draws and the loop. Arrays are `[particle, coordinate, *batch]`."""
