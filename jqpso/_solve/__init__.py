"""`minimize`, ask/tell and the tiled batch runner."""
