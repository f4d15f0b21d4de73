"""The Reporter: a client that never blocks, with a queue on disk. js/src/reporter mirrors it."""
