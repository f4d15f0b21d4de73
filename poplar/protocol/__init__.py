"""The protocols, free of sockets: bytes in, bytes out."""
