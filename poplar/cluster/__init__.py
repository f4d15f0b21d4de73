"""Runs one aggregator's heavy work on a Ray cluster.

The server never imports Ray, which ends any process that loses its cluster, and cannot be
interrupted while it connects. `workers`, `private`, `tray` and `child` run in the server.
`driver` and `sharded` run in a child process, `node` in another, and `actor` on the cluster.
"""
