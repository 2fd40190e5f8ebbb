"""Generated files and requests, on which Outrigger is held against real Gateway and real Zuul."""
