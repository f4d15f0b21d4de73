"""The rules, the two roles and their messages. Bytes in, bytes out: no sockets."""
